import { setMaxListeners } from 'node:events';
import { join } from 'node:path';
import { ACCESS_PREFIX, accessProcedures } from '../node/api/access-procedures.ts';
import {
  externalAddress,
  formatAddress,
  isLoopback,
  localAddress,
  replicatorOf,
  type Address,
} from '../node/api/address.ts';
import { Client } from '../node/api/client.ts';
import { clusterProcedures } from '../node/api/cluster-procedures.ts';
import { openIdentity } from '../node/api/identity.ts';
import type { HostId } from '../node/api/ids.ts';
import { refuseCopy } from '../node/api/link/duplicates.ts';
import { credentialsOf } from '../node/api/link/link.ts';
import { lockDirectory } from '../node/api/lock.ts';
import { createLogger } from '../node/api/logger.ts';
import { HttpServer } from '../node/api/server.ts';
import type { Settings } from '../node/api/settings.ts';
import { loadAddresses } from '../node/api/stored-addresses.ts';
import { assembleCluster, type Cluster } from './cluster.ts';
import { accessHandlers } from './commands/access.ts';
import { commandHandlers } from './commands/handlers.ts';
import { Joiner } from './hosts/joiner.ts';
import { startMdns } from './hosts/mdns.ts';
import { routeReplicator } from './http.ts';
import { Mirrors } from './mirrors.ts';
import { peerHandlers } from './peer-handlers.ts';
import { peerProcedures } from './peer-procedures.ts';
import { startUpkeep } from './repair/upkeep.ts';
import { pause, repeat, within } from './time.ts';

const WATCH_MS = 1500;
/** While the node is starting or restarting, so that the host is seen to be up as soon as it is. */
const EAGER_WATCH_MS = 100;
const TICK_MS = 1000;
/** Frozen hosts do not hold up the start for longer than this. */
const FIRST_ROUND_MS = 2500;

function logHostChanges({ roster, signal, logger }: Cluster): void {
  let before = new Map<HostId, boolean>();
  repeat(TICK_MS, signal, logger, () => {
    const now = new Map(roster.ids().map((host) => [host, roster.isUp(host)]));
    for (const [host, isUp] of now) {
      if (before.get(host) !== !isUp) continue;
      if (isUp) logger.info(roster.addressOf(host), 'A host is up.');
      else logger.warn(roster.addressOf(host), 'A host is down.');
    }
    before = now;
  });
}

function keepInTouch({ local, greeter, gossiper, dht, signal, logger }: Cluster, joiner: Joiner): void {
  local.on('node', () => void greeter.greetAll());
  repeat(EAGER_WATCH_MS, signal, logger, async () => {
    await local.refresh();
    if (local.run) await pause(WATCH_MS - EAGER_WATCH_MS, signal);
  });
  repeat(TICK_MS, signal, logger, async () => {
    greeter.tick();
    await gossiper.store();
  });
  repeat(TICK_MS / 2, signal, logger, () => dht.spread());
  joiner.keepTrying(signal);
}

export async function startReplicator(settings: Settings): Promise<{ close(): Promise<void> }> {
  const logger = createLogger('replicator', settings.log.level);
  const { data, key, keyFile, hostId: host } = settings;
  const identity = await openIdentity({ directory: data, host, key, keyFile, joining: settings.join.length > 0 });
  const unlock = lockDirectory(identity.directory, 'replicator');
  const listen: Address = { hostname: settings.listen, port: settings.port };
  const credentials = credentialsOf(identity, listen, settings.peer.encryption, logger);
  const client = new Client(credentials);
  // Without a logger: on a shared LAN, hosts with another key are no fault.
  const quietClient = new Client({ ...credentials, logger: undefined });
  const stop = new AbortController();
  const { signal } = stop;
  setMaxListeners(Infinity, signal);

  const directory = join(identity.directory, 'replicator');
  const repairAfterMs = settings.repair.afterMs;
  const address = formatAddress(externalAddress(listen));
  const cluster = assembleCluster({
    own: { id: identity.host, address, zone: settings.zone ?? null, stamp: Date.now() },
    listen: formatAddress(listen),
    nodeAddress: formatAddress(localAddress(listen)),
    directory,
    repairAfterMs,
    client,
    logger,
    signal,
  });
  const { roster, greeter, gossiper, local, dht } = cluster;
  let ready = false;
  const access = accessHandlers(cluster, identity, () => ready);
  const server = new HttpServer(credentials, { ...settings.access, findGrant: (id) => access.findGrant({ id }) });
  const release = async (): Promise<void> => {
    stop.abort();
    await Promise.all([server.close(), client.close(), quietClient.close()]);
    unlock();
  };

  try {
    await refuseCopy(identity.directory, credentials);
    const joiner = new Joiner(settings.join, await gossiper.load(), roster, greeter, logger);
    // The node's own list of addresses makes up for a roster that was lost, or could not be written.
    const hints = await loadAddresses(identity.directory);
    roster.hearOf(hints.map(([id, at]) => ({ id, address: at, zone: null, stamp: 0 })));
    const mirrors = new Mirrors(directory, cluster);
    await mirrors.load();
    server.serve('/api', clusterProcedures, commandHandlers(cluster), 'trusted');
    server.serve(ACCESS_PREFIX, accessProcedures, access, 'trusted');
    server.serve('/peer', peerProcedures, peerHandlers(cluster, startUpkeep(cluster, repairAfterMs), mirrors), 'link');
    routeReplicator(server.app, cluster, () => ready);
    // Greetings say whether the node is up, so that has to be known before the first one.
    await within(FIRST_ROUND_MS, local.refresh());
    await server.listen(replicatorOf(listen));
    await within(FIRST_ROUND_MS, Promise.all([joiner.attempt(), greeter.greetAll()]));
    joiner.refuseWrongKey();
    await gossiper.store();
    keepInTouch(cluster, joiner);
    logHostChanges(cluster);
    void dht.join();
    if (settings.mdns && !isLoopback(listen.hostname)) {
      const isKnown = (at: string): boolean =>
        roster.records().some((record) => record.address === at && roster.hasReplicator(record.id));
      await startMdns({ listen, meet: (at) => greeter.meet(at, quietClient), isKnown, logger, signal });
    }
    ready = true;
  } catch (error) {
    await release();
    throw error;
  }
  logger.info({ host: identity.host }, `The replicator listens on ${formatAddress(replicatorOf(listen))}.`);
  return { close: () => gossiper.store().then(release) };
}
