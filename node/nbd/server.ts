import type { Logger } from '../api/logger.ts';
import type { Exports } from '../device.ts';
import { Budget } from '../sockets/budget.ts';
import { Poller } from '../sockets/poller.ts';
import { type Caller, type Connection, SocketServer } from '../sockets/server.ts';
import { Handshake } from './handshake.ts';
import { Transmission } from './transmission.ts';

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
  ) {
    super({ name: 'NBD', allowSetting: 'nbd.allow', portSetting: '--nbd-port' }, logger, allow);
    this.poller = poll ? new Poller() : undefined;
  }

  protected async open({ socket, denial, logger }: Caller): Promise<Connection | undefined> {
    const agreement = await new Handshake(socket, this.exports, denial).run();
    if (!agreement) return undefined;
    if (!socket.destroyed)
      return new Transmission(agreement, this.budget, this.poller, logger.child({ export: agreement.name }));
    agreement.device.close();
    return undefined;
  }
}
