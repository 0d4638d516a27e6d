// Decides when this host's data directory may be written in the newest format, which leaves it no way back.
import { messageOf } from '../../node/api/errors.ts';
import { FORMAT } from '../../node/api/format.ts';
import type { HostId } from '../../node/api/ids.ts';
import { warnRarely } from '../../node/host/logger.ts';
import type { Cluster } from '../cluster.ts';
import { BATCH, gather, PROBE } from './calls.ts';
import type { Roster } from './roster.ts';

/** After the node has failed to raise its directory, since each try calls every host. */
const RETRY_MS = 10_000;

type Hosts = Pick<Cluster, 'roster' | 'wishes'>;

/** Whether the host is up, with a data directory in an older format. */
export function isUnraised(roster: Roster, id: HostId): boolean {
  return roster.isUp(id) && (roster.get(id)?.format?.writes ?? FORMAT) < FORMAT;
}

/** The newest format that both of its processes read, by their own word. Null unless both are up. */
export function formatReadBy(roster: Roster, id: HostId): number | null {
  const { format, replicatorReads } = roster.get(id) ?? {};
  const isKnown = format && replicatorReads && roster.isUp(id) && roster.hasReplicator(id);
  return isKnown ? Math.min(format.reads, replicatorReads) : null;
}

function hostsWithASay({ roster, wishes }: Hosts): HostId[] {
  const undrained = roster.ids().filter((id) => id === roster.self || !wishes.isDrained(id));
  const present = undrained.filter((id) => !roster.isGone(id));
  // To a host that is cut off, perhaps by its very upgrade, all the others seem gone.
  return 2 * present.length > undrained.length ? present : undrained;
}

function objectionOf(roster: Roster, id: HostId): string | undefined {
  if (!roster.isUp(id)) return 'is down';
  if (!roster.hasReplicator(id)) return 'runs no replicator';
  if ((formatReadBy(roster, id) ?? 0) < FORMAT) return 'runs an earlier release';
  if (id !== roster.self || !isUnraised(roster, id)) return undefined;
  if (roster.unmet.size > 0) return `has not reached ${[...roster.unmet.keys()].join(', ')}, which it is to join`;
  return roster.isPartial ? 'is still learning which hosts there are' : undefined;
}

/** The hosts that hold the newest format back, each with the reason. */
export function formatObjections(hosts: Hosts): Map<HostId, string> {
  return new Map(
    hostsWithASay(hosts).flatMap((id) => {
      const objection = objectionOf(hosts.roster, id);
      return objection ? [[id, objection] as const] : [];
    }),
  );
}

/** Has this host's node raise its directory once no host objects. */
export class FormatRaiser {
  #nextTryAt = -Infinity;

  constructor(private readonly cluster: Cluster) {}

  /** Calls nobody until all seems ready, nor once the directory is raised. */
  tick(): void {
    const { clock, logger } = this.cluster;
    if (clock.now() < this.#nextTryAt || !this.#seemsDue()) return;
    this.#nextTryAt = Infinity;
    this.#raiseIfAgreed().then(
      () => (this.#nextTryAt = -Infinity),
      (error: unknown) => {
        this.#nextTryAt = clock.now() + RETRY_MS;
        warnRarely(logger, `Cannot raise the data directory to format ${FORMAT}, and will retry. ${messageOf(error)}`);
      },
    );
  }

  #seemsDue(): boolean {
    const { roster } = this.cluster;
    return isUnraised(roster, roster.self) && !roster.isSick(roster.self) && formatObjections(this.cluster).size === 0;
  }

  /** Asks both processes of every host anew, since one may have gone back after it last spoke. */
  async #raiseIfAgreed(): Promise<void> {
    const { roster, greeter, gossiper, calls, logger } = this.cluster;
    const [, answered] = await Promise.all([
      greeter.greetAll(),
      gather(hostsWithASay(this.cluster), async (id) => {
        const status = await calls.node(id)('status', {}, PROBE);
        roster.noteDrive(id, status);
        return status.format.reads;
      }),
    ]);
    // A host with another digest may know of hosts that this one does not.
    const agrees = (id: HostId): boolean =>
      (answered.get(id) ?? 0) >= FORMAT && (id === roster.self || roster.get(id)?.gossipDigest === gossiper.digest);
    if (!this.#seemsDue() || !hostsWithASay(this.cluster).every(agrees)) return;
    const format = await calls.node(roster.self)('raiseFormat', { to: FORMAT }, BATCH);
    Object.assign(roster.get(roster.self) ?? {}, { format });
    logger.info(`The data directory now has format ${FORMAT}, which earlier releases refuse.`);
  }
}
