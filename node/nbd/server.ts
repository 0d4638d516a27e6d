import type { Logger } from '../api/logger.ts';
import type { Exports } from '../device.ts';
import { Budget } from '../sockets/budget.ts';
import type { Endpoint } from '../sockets/listen.ts';
import { Poller } from '../sockets/poller.ts';
import { type Caller, type Connection, SocketServer } from '../sockets/server.ts';
import { Handshake } from './handshake.ts';
import { NbdTls, type TlsFiles } from './tls.ts';
import { Transmission } from './transmission.ts';

/** A client with TLS credentials is a stranger until it has shown them, and a rack of guests may start at once. */
export const MAX_NBD_STRANGERS = 256;

/** Serves disks to NBD clients over TCP and Unix sockets. */
export class NbdServer extends SocketServer {
  private readonly budget = new Budget();
  private readonly poller: Poller | undefined;

  /** `allow` has the addresses and CIDR ranges that are served besides loopback. */
  constructor(
    private readonly exports: Exports,
    logger: Logger,
    allow: string[] = [],
    poll = true,
    private readonly tls?: TlsFiles,
  ) {
    super({ name: 'NBD', allowSetting: 'nbd.allow', portSetting: '--nbd-port' }, logger, allow, MAX_NBD_STRANGERS);
    this.poller = poll ? new Poller() : undefined;
  }

  /** Refuses TLS files that are of no use now, rather than when the first client comes. */
  override async listen(where: Endpoint, trustLoopback?: boolean): Promise<void> {
    if (this.tls) await NbdTls.read(this.tls);
    await super.listen(where, trustLoopback);
  }

  protected async open(caller: Caller): Promise<Connection | undefined> {
    const agreement = await new Handshake(caller, this.exports, this.tls).run();
    if (!agreement) return undefined;
    const logger = caller.logger.child({ export: agreement.name });
    if (!agreement.socket.destroyed) return new Transmission(agreement, this.budget, this.poller, logger);
    agreement.device.close();
    return undefined;
  }
}
