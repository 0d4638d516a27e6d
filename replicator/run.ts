// Runs a replicator on any platform, real or simulated.
import type { ClusterProcedures } from '../node/api/cluster-procedures.ts';
import type { HostId } from '../node/api/ids.ts';
import type { ServedHandlers } from '../node/host/server.ts';
import type { Cluster } from './cluster.ts';
import { commandHandlers } from './commands/handlers.ts';
import { watchClock } from './hosts/clocks.ts';
import { FormatRaiser } from './hosts/format-agreement.ts';
import { Joiner } from './hosts/joiner.ts';
import { Mirrors } from './mirrors.ts';
import { peerHandlers } from './peer-handlers.ts';
import type { PeerProcedures } from './peer-procedures.ts';
import { startRepair } from './repair/start.ts';
import { pause, repeat, within } from './time.ts';

const WATCH_MS = 1500;
/** While the node is starting or restarting, so that the host is seen to be up as soon as it is. */
const EAGER_WATCH_MS = 100;
const TICK_MS = 1000;
/** Frozen hosts do not hold up the start for longer than this. */
const FIRST_ROUND_MS = 2500;

export interface ReplicatorHandlers {
  commands: ServedHandlers<ClusterProcedures>;
  peers: ServedHandlers<PeerProcedures>;
}

export interface RunOptions {
  /** Addresses from `--join`. */
  join: string[];
  /** The node's own list of addresses makes up for a roster that was lost, or could not be written. */
  hints: [HostId, string][];
  repairAfterMs: number;
  /** Resolves once other hosts can call. */
  listen: (handlers: ReplicatorHandlers) => Promise<void>;
}

function logHostChanges(cluster: Cluster): void {
  const { roster, logger } = cluster;
  let before = new Map<HostId, boolean>();
  repeat(cluster, TICK_MS, () => {
    const now = new Map(roster.ids().map((host) => [host, roster.isUp(host)]));
    for (const [host, isUp] of now) {
      if (before.get(host) !== !isUp) continue;
      if (isUp) logger.info(roster.addressOf(host), 'A host is up.');
      else logger.warn(roster.addressOf(host), 'A host is down.');
    }
    before = now;
  });
}

function keepInTouch(cluster: Cluster, joiner: Joiner): void {
  const { local, greeter, gossiper, dht, clock, signal } = cluster;
  const raiser = new FormatRaiser(cluster);
  local.on('node', () => void greeter.greetAll());
  repeat(cluster, EAGER_WATCH_MS, async () => {
    await local.refresh();
    if (local.run) await pause(clock, WATCH_MS - EAGER_WATCH_MS, signal);
  });
  repeat(cluster, TICK_MS, async () => {
    greeter.tick();
    raiser.tick();
    await gossiper.store();
  });
  repeat(cluster, TICK_MS / 2, () => dht.spread());
  joiner.keepTrying(cluster);
}

/** Resolves once the other hosts have been greeted. The work goes on until the cluster's signal aborts. */
export async function runReplicator(cluster: Cluster, options: RunOptions): Promise<void> {
  const { roster, greeter, gossiper, local, dht, clock, logger } = cluster;
  const formerAddress = await gossiper.load();
  const joiner = new Joiner(options.join, formerAddress, roster, greeter, logger);
  roster.hearOf(options.hints.map(([id, address]) => ({ id, address, zone: null, stamp: 0 })));
  roster.isPartial = options.join.length > 0 && (roster.ids().length === 1 || formerAddress === undefined);
  const mirrors = new Mirrors(cluster);
  await mirrors.load();
  const repairQueue = startRepair(cluster, options.repairAfterMs);
  // Greetings say whether the node is up, so that has to be known before the first one.
  await within(clock, FIRST_ROUND_MS, local.refresh());
  await options.listen({ commands: commandHandlers(cluster), peers: peerHandlers(cluster, repairQueue, mirrors) });
  await within(clock, FIRST_ROUND_MS, Promise.all([joiner.attempt(), greeter.greetAll()]));
  joiner.refuseWrongKey();
  await gossiper.store();
  keepInTouch(cluster, joiner);
  logHostChanges(cluster);
  watchClock(cluster);
  void dht.join();
}
