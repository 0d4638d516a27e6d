import { createServer, type Server, type Socket } from 'node:net';
import { messageOf } from '../api/errors.ts';
import type { Logger } from '../api/logger.ts';
import { AllowList } from './allow-list.ts';
import { type Endpoint, listenOn } from './listen.ts';
import type { Protocol } from './protocol.ts';

export const MAX_CONNECTIONS = 1024;
/** Refused clients are told why. They have places of their own, so they cannot crowd out the others. */
const MAX_REFUSED_CONNECTIONS = 16;
const SHUTDOWN_MS = 2000;
/** Long, because Linux's NBD client never reconnects: a short break in the network must not drop it. */
const KEEPALIVE_MS = 300_000;

export interface Caller {
  socket: Socket;
  /** A client of a Unix socket has no address: the file's permissions admit it. */
  address: string | undefined;
  /** Why it is not served. Tell it in the protocol's way, within a deadline, and end the connection. */
  denial: string | undefined;
  /** One that is allowed may still be denied, while the host has too many connections. */
  isAllowed: boolean;
  logger: Logger;
}

export interface Connection {
  /** Settles once it is closed, and has let go of all that it held. */
  readonly finished: Promise<void>;
  /** Answers the requests that have started, and then closes. */
  drain(): void;
  /** Leaves every open request unanswered. */
  close(): void;
}

/** A front end's listeners on TCP and Unix sockets, and its connections. */
export abstract class SocketServer {
  private readonly allowList: AllowList;
  private readonly listeners: Server[] = [];
  /** Each has its connection once `open` has given it. */
  private readonly accepted = new Map<Socket, Connection | undefined>();
  private readonly refused = new Map<Socket, Connection | undefined>();

  /** `allow` has the addresses and CIDR ranges that are served besides loopback. */
  constructor(
    readonly protocol: Protocol,
    private readonly logger: Logger,
    allow: string[],
  ) {
    this.allowList = new AllowList(protocol.allowSetting, allow);
  }

  /** Starts to serve a client. Gives nothing if it has left or been turned away. The socket is half-open. */
  protected abstract open(caller: Caller): Connection | undefined | Promise<Connection | undefined>;

  /** May be called for several endpoints. */
  async listen(where: Endpoint): Promise<void> {
    // Half-open, because an NBD client may shut down its side after DISC and still wait for replies.
    const options = { allowHalfOpen: true, noDelay: true, keepAlive: true, keepAliveInitialDelay: KEEPALIVE_MS };
    const listener = createServer(options, (socket) => {
      void this.serve(socket, 'path' in where ? undefined : (socket.remoteAddress ?? 'an unknown address'));
    });
    await listenOn(listener, where, this.protocol);
    listener.on('error', (error) =>
      this.logger.warn({ reason: error.message }, `Could not accept a client of ${this.protocol.name}`),
    );
    this.listeners.push(listener);
  }

  /**
   * Gives started requests a moment to finish. The rest get no error: a guest would see that as an IO
   * error, while a client that reconnects sends an unanswered request again.
   */
  async close(): Promise<void> {
    const stopped = this.listeners.splice(0).map((listener) => new Promise((resolve) => listener.close(resolve)));
    const connections: Connection[] = [];
    for (const [socket, connection] of [...this.accepted, ...this.refused]) {
      if (connection) connections.push(connection);
      else socket.destroy();
    }
    const deadline = setTimeout(() => connections.forEach((connection) => connection.close()), SHUTDOWN_MS);
    connections.forEach((connection) => connection.drain());
    await Promise.all([...stopped, ...connections.map((connection) => connection.finished)]);
    clearTimeout(deadline);
  }

  private async serve(socket: Socket, address: string | undefined): Promise<void> {
    const { name } = this.protocol;
    const logger = this.logger.child({ client: address ?? 'unix' });
    socket.on('error', (error) => logger.debug({ reason: error.message }, `A connection of ${name} failed`));
    const isAllowed = address === undefined || this.allowList.has(address);
    const denial = this.denialFor(address, isAllowed);
    if (denial !== undefined && this.refused.size >= MAX_REFUSED_CONNECTIONS) return void socket.destroy();
    if (denial !== undefined) logger.warn({ reason: denial }, `Refused a client of ${name}`);

    const places = denial === undefined ? this.accepted : this.refused;
    places.set(socket, undefined);
    try {
      const connection = await this.open({ socket, address, denial, isAllowed, logger });
      places.set(socket, connection);
      await connection?.finished;
    } catch (error) {
      logger.debug({ reason: messageOf(error) }, `A handshake of ${name} failed`);
    } finally {
      socket.destroy();
      places.delete(socket);
    }
  }

  private denialFor(address: string | undefined, isAllowed: boolean): string | undefined {
    const { name, allowSetting } = this.protocol;
    if (!isAllowed) {
      return `This host does not serve ${name} to ${address}. Add the address to its ${allowSetting} setting.`;
    }
    if (this.accepted.size >= MAX_CONNECTIONS) {
      return `This host already has ${MAX_CONNECTIONS} ${name} connections. Close some, or use another host.`;
    }
    return undefined;
  }
}
