import { setMaxListeners } from 'node:events';
import { join } from 'node:path';
import { ACCESS_PREFIX, accessProcedures } from '../node/api/access-procedures.ts';
import { formatAddress, isLoopback, localAddress, replicatorOf, type Address } from '../node/api/address.ts';
import { externalAddress } from '../node/host/external-address.ts';
import { Client } from '../node/host/client.ts';
import { clusterProcedures } from '../node/api/cluster-procedures.ts';
import { openIdentity } from '../node/host/identity.ts';
import { refuseCopy } from '../node/host/link/duplicates.ts';
import { credentialsOf } from '../node/host/link/link.ts';
import { lockDirectory } from '../node/host/lock.ts';
import { createLogger } from '../node/host/logger.ts';
import { HttpServer } from '../node/host/server.ts';
import type { Settings } from '../node/api/settings.ts';
import { loadAddresses } from '../node/host/stored-addresses.ts';
import { assembleCluster } from './cluster.ts';
import { accessHandlers } from './commands/access.ts';
import { startMdns } from './hosts/mdns.ts';
import { routeReplicator } from './http.ts';
import { peerProcedures } from './peer-procedures.ts';
import { runReplicator } from './run.ts';
import { systemPlatform } from './system-platform.ts';

export async function startReplicator(settings: Settings): Promise<{ close(): Promise<void> }> {
  const logger = createLogger('replicator', settings.log.level);
  const { data, key, keyFile, hostId: host, formerHost } = settings;
  const identity = await openIdentity({
    directory: data,
    host,
    formerHost,
    key,
    keyFile,
    joining: settings.join.length > 0,
  });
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
  const cluster = assembleCluster(systemPlatform(client), {
    own: { id: identity.host, address, zone: settings.zone ?? null, stamp: Date.now() },
    listen: formatAddress(listen),
    nodeAddress: formatAddress(localAddress(listen)),
    directory,
    repairAfterMs,
    logger,
    signal,
  });
  const { roster, greeter, gossiper, clock } = cluster;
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
    await runReplicator(cluster, {
      join: settings.join,
      hints: await loadAddresses(identity.directory),
      repairAfterMs,
      listen: async ({ commands, peers }) => {
        server.serve('/api', clusterProcedures, commands, 'trusted');
        server.serve(ACCESS_PREFIX, accessProcedures, access, 'trusted');
        server.serve('/peer', peerProcedures, peers, 'link');
        routeReplicator(server.app, cluster, () => ready);
        await server.listen(replicatorOf(listen));
      },
    });
    if (settings.mdns && !isLoopback(listen.hostname)) {
      const isKnown = (at: string): boolean =>
        roster.records().some((record) => record.address === at && roster.hasReplicator(record.id));
      await startMdns({ listen, meet: (at) => greeter.meet(at, quietClient), isKnown, clock, logger, signal });
    }
    ready = true;
  } catch (error) {
    await release();
    throw error;
  }
  logger.info({ host: identity.host }, `The replicator listens on ${formatAddress(replicatorOf(listen))}.`);
  return { close: () => gossiper.store().then(release) };
}
