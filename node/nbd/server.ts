import { createServer, type Server, type Socket } from 'node:net';
import { messageOf } from '../api/errors.ts';
import type { Logger } from '../api/logger.ts';
import type { Exports } from '../device.ts';
import { AllowList } from './allow-list.ts';
import { Budget } from './budget.ts';
import { Handshake } from './handshake.ts';
import { type Endpoint, listenOn } from './listen.ts';
import { Transmission } from './transmission.ts';

export const MAX_CONNECTIONS = 1024;
/** Refused clients are told why. They have places of their own, so they cannot crowd out the others. */
const MAX_REFUSED_CONNECTIONS = 16;
const SHUTDOWN_MS = 2000;
/** Long, because Linux's client never reconnects: a short break in the network must not drop it. */
const KEEPALIVE_MS = 300_000;

/** Serves disks to NBD clients over TCP and Unix sockets. */
export class NbdServer {
  private readonly allowList: AllowList;
  private readonly budget = new Budget();
  private readonly listeners: Server[] = [];
  /** Each has its transmission once the handshake is over. */
  private readonly accepted = new Map<Socket, Transmission | undefined>();
  private readonly refused = new Map<Socket, undefined>();

  /** `allow` has the addresses and CIDR ranges that are served besides loopback. */
  constructor(
    private readonly exports: Exports,
    private readonly logger: Logger,
    allow: string[] = [],
  ) {
    this.allowList = new AllowList(allow);
  }

  /** May be called for several endpoints. */
  async listen(where: Endpoint): Promise<void> {
    // Half-open, because a client may shut down its side after DISC and still wait for replies.
    const options = { allowHalfOpen: true, noDelay: true, keepAlive: true, keepAliveInitialDelay: KEEPALIVE_MS };
    const listener = createServer(options, (socket) => {
      void this.serve(socket, 'path' in where ? undefined : (socket.remoteAddress ?? 'an unknown address'));
    });
    await listenOn(listener, where);
    listener.on('error', (error) => this.logger.warn({ reason: error.message }, 'Could not accept an NBD client'));
    this.listeners.push(listener);
  }

  /**
   * Gives started requests a moment to finish. The rest get no ESHUTDOWN: a guest would see that as an IO
   * error, while a client that reconnects sends an unanswered request again.
   */
  async close(): Promise<void> {
    const stopped = this.listeners.splice(0).map((listener) => new Promise((resolve) => listener.close(resolve)));
    const transmissions: Transmission[] = [];
    for (const [socket, transmission] of [...this.accepted, ...this.refused]) {
      if (transmission) transmissions.push(transmission);
      else socket.destroy();
    }
    const deadline = setTimeout(() => transmissions.forEach((transmission) => transmission.close()), SHUTDOWN_MS);
    transmissions.forEach((transmission) => transmission.drain());
    await Promise.all([...stopped, ...transmissions.map((transmission) => transmission.finished)]);
    clearTimeout(deadline);
  }

  /** A client of a Unix socket has no address: the file's permissions admit it. */
  private async serve(socket: Socket, address: string | undefined): Promise<void> {
    const logger = this.logger.child({ client: address ?? 'unix' });
    socket.on('error', (error) => logger.debug({ reason: error.message }, 'An NBD connection failed'));
    const denial = this.denialFor(address);
    if (denial !== undefined && this.refused.size >= MAX_REFUSED_CONNECTIONS) return void socket.destroy();
    if (denial !== undefined) logger.warn({ reason: denial }, 'Refused an NBD client');

    const connections = denial === undefined ? this.accepted : this.refused;
    connections.set(socket, undefined);
    try {
      const agreement = await new Handshake(socket, this.exports, denial).run();
      if (!agreement) return;
      if (socket.destroyed) return agreement.device.close();
      const transmission = new Transmission(agreement, this.budget, logger.child({ export: agreement.name }));
      this.accepted.set(socket, transmission);
      await transmission.finished;
    } catch (error) {
      logger.debug({ reason: messageOf(error) }, 'An NBD handshake failed');
    } finally {
      socket.destroy();
      connections.delete(socket);
    }
  }

  private denialFor(address: string | undefined): string | undefined {
    if (address !== undefined && !this.allowList.has(address)) {
      return `This host does not serve NBD to ${address}. Add the address to its nbd.allow setting.`;
    }
    if (this.accepted.size >= MAX_CONNECTIONS) {
      return `This host already has ${MAX_CONNECTIONS} NBD connections. Close some, or use another host.`;
    }
    return undefined;
  }
}
