// Builds the parts of a replicator, which its commands and its repairs share.
import { FORMAT } from '../node/api/format.ts';
import type { HostId } from '../node/api/ids.ts';
import type { Logger } from '../node/host/logger.ts';
import { Finder } from './catalog/finder.ts';
import { LocalReplicas } from './catalog/local-replicas.ts';
import { NameClaims } from './catalog/name-claims.ts';
import { publishPointers } from './catalog/pointers.ts';
import { Primaries } from './catalog/primaries.ts';
import { Surveyor } from './catalog/surveyor.ts';
import { Dht } from './dht/dht.ts';
import { Calls, PROBE } from './hosts/calls.ts';
import { Gossiper } from './hosts/gossip.ts';
import { Greeter } from './hosts/greeter.ts';
import { Roster, type HostRecord } from './hosts/roster.ts';
import { OperatorRequests } from './hosts/operator-requests.ts';
import type { Greeting } from './peer-procedures.ts';
import type { ReplicatorPlatform } from './platform.ts';
import { Obstacles } from './repair/obstacles.ts';
import { Planner } from './repair/planner.ts';
import { StateDirectory } from './state-file.ts';

/** The cluster as one replicator sees it: what commands and background work both build on. */
export interface Cluster extends Pick<ReplicatorPlatform, 'clock' | 'randomToken'> {
  state: StateDirectory;
  roster: Roster;
  wishes: OperatorRequests;
  calls: Calls;
  gossiper: Gossiper;
  greeter: Greeter;
  dht: Dht;
  local: LocalReplicas;
  surveyor: Surveyor;
  finder: Finder;
  names: NameClaims;
  primaries: Primaries;
  planner: Planner;
  obstacles: Obstacles;
  logger: Logger;
  /** Aborts when the replicator closes. */
  signal: AbortSignal;
}

export interface ClusterOptions {
  own: HostRecord;
  /** Where the node listens, and where this process reaches it. */
  listen: string;
  nodeAddress: string;
  directory: string;
  repairAfterMs: number;
  logger: Logger;
  signal: AbortSignal;
}

/** Connects the parts. Nothing runs yet. */
export function assembleCluster(platform: ReplicatorPlatform, options: ClusterOptions): Cluster {
  const { own, listen, logger, signal } = options;
  const { clock, randomToken } = platform;
  const state = new StateDirectory(platform.files, options.directory, logger);
  const roster = new Roster(own, options.repairAfterMs, clock);
  const wishes = new OperatorRequests(clock);
  const calls = new Calls(platform.network, roster, options.nodeAddress);
  const gossiper = new Gossiper(state, roster, wishes, calls, clock, logger);
  const local = new LocalReplicas(roster, calls, randomToken);

  const dht = new Dht(own.id, {
    find: async (to, key) => {
      // Other hosts may name a contact that this one already knows to be out of reach.
      if (!roster.hasReplicator(to)) throw new Error('out of reach');
      return calls.peer(to)('find', { key }, { timeoutMs: PROBE.timeoutMs / 2 });
    },
    store: async (to, batch) => void (await calls.peer(to)('store', { batch }, { timeoutMs: PROBE.timeoutMs * 2 })),
  });
  publishPointers(own.id, local, dht, clock);

  const greetingFor = (host: HostId | undefined): Omit<Greeting, 'gossipDigest'> => {
    const {
      full = false,
      trouble = null,
      spareBytes = null,
      freeBytes,
      replicas,
      faulty = [],
      format,
    } = roster.get(own.id) ?? {};
    const { run } = local;
    return {
      record: own,
      listen,
      reads: FORMAT,
      node:
        run && format
          ? { run, full, trouble, spareBytes, freeBytes: freeBytes ?? 0, replicas: replicas ?? 0, format }
          : null,
      faulty,
      sharedDigest: run && host ? local.sharedWith(host).digest : null,
    };
  };
  const sharesDisksWith = (host: HostId): boolean => local.sharedWith(host).disks.length > 0;
  const greeter = new Greeter(roster, calls, gossiper, { greetingFor, sharesDisksWith }, clock);
  greeter.on('silence', (host) => dht.lost(host));
  greeter.on('greeting', ({ record }, restarted) => {
    if (restarted) dht.lost(record.id);
    dht.seen(record.id);
  });

  const surveyor = new Surveyor(roster, calls, dht);
  const finder = new Finder(roster, wishes, calls, dht, surveyor);
  const names = new NameClaims(roster, calls, dht, finder, platform);
  const primaries = new Primaries(roster, calls, surveyor, clock);
  const planner = new Planner(roster, wishes, local);
  const parts = { roster, wishes, calls, gossiper, greeter, dht, local, surveyor, finder, names, primaries, planner };
  return { ...parts, obstacles: new Obstacles(clock, logger), state, clock, randomToken, logger, signal };
}
