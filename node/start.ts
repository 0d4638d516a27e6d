// Builds a node from its settings, layer by layer.
import { formatAddress, localAddress, type Address } from './api/address.ts';
import { Client } from './host/client.ts';
import type { DiskId, HostId } from './api/ids.ts';
import { openIdentity } from './host/identity.ts';
import { refuseCopy } from './host/link/duplicates.ts';
import { credentialsOf } from './host/link/link.ts';
import { lockDirectory } from './host/lock.ts';
import { createLogger, type Logger } from './host/logger.ts';
import { HttpServer } from './host/server.ts';
import type { Settings } from './api/settings.ts';
import { storeProcedures } from './api/store-procedures.ts';
import { endpointOf } from './api/store-url.ts';
import type { Exports } from './gateway/device.ts';
import { ClusterExports } from './core/exports.ts';
import { NinepServer } from './frontends/9p/server.ts';
import type { FileVolumes } from './services/files/file-system.ts';
import { NfsServer } from './frontends/nfs/server.ts';
import { routeHold } from './frontends/http/hold.ts';
import { routeNode } from './frontends/http/routes.ts';
import { NbdClients } from './frontends/nbd/clients.ts';
import { NbdServer } from './frontends/nbd/server.ts';
import { openStorageNode } from './core/open.ts';
import { AddressBook } from './platform/peer/address-book.ts';
import { PeerNetwork } from './platform/peer/peer-network.ts';
import { tuneGarbageCollector } from './platform/garbage-collector.ts';
import { Library } from './services/publish/library.ts';
import type { SocketServer } from './frontends/listeners/server.ts';
import type { Policy } from './core/storage-node.ts';
import { storeHandlers } from './core/store-handlers.ts';
import { ClusterVolumes } from './core/file-volumes.ts';
import { Keyring } from './platform/store/keyring.ts';
import { openStore } from './platform/store/open.ts';
import { compressOnPool } from './platform/store/sealed.ts';
import { unwrapKey, wrapKey } from './platform/store/wrapping.ts';

const LOCATE_TIMEOUT_MS = 5000;

type UndoStep = () => unknown;

function policyOf({ history, repair, gc, scrub, store, cache }: Settings): Policy {
  return {
    historyKeepMs: history.keepMs,
    historyMaxBytes: history.maxBytes,
    repairBandwidth: repair.bandwidth,
    collectBandwidth: gc.bandwidth,
    scrubBandwidth: scrub.bandwidth,
    scrubIntervalMs: scrub.intervalMs,
    storeLagMs: store.maxLagMs,
    cache,
  };
}

/** Runs every step, last first, even if one fails. */
async function unwind(steps: UndoStep[]): Promise<void> {
  const step = steps.pop();
  if (!step) return;
  try {
    await step();
  } finally {
    await unwind(steps);
  }
}

/** Gives where each one listens, for the log. */
async function startFrontEnds(
  { listen: hostname, access, nbd, nfs, ninep }: Settings,
  exports: Exports,
  volumes: FileVolumes,
  clients: NbdClients,
  logger: Logger,
  undo: UndoStep[],
): Promise<string[]> {
  const { certificate, trustLoopback } = access;
  const tls =
    certificate || nbd.pskFile ? { certificate, pskFile: nbd.pskFile, clientCaFile: nbd.clientCaFile } : undefined;
  const frontEnds: [SocketServer, { port?: number; socket?: string }][] = [
    [new NbdServer(exports, logger, nbd.allow, nbd.poll, tls, clients), nbd],
    [new NfsServer(volumes, logger, nfs.allow, nfs.poll), nfs],
    [new NinepServer(volumes, logger, ninep.allow, ninep.poll), ninep],
  ];
  undo.push(() => Promise.all(frontEnds.map(([server]) => server.close())));
  const places = [];
  for (const [server, { port, socket }] of frontEnds) {
    if (port !== undefined) {
      await server.listen({ host: hostname, port }, trustLoopback);
      places.push(`${server.protocol.name} on ${formatAddress({ hostname, port })}`);
    }
    if (socket !== undefined) {
      await server.listen({ path: socket });
      places.push(`${server.protocol.name} on ${socket}`);
    }
  }
  return places;
}

/** Adds to `undo` what stops each part, as that part starts. */
async function start(settings: Settings, undo: UndoStep[]): Promise<void> {
  const logger = createLogger('node', settings.log.level);
  const { data, key, keyFile, hostId, formerHost } = settings;
  const identity = await openIdentity({
    directory: data,
    host: hostId,
    formerHost,
    key,
    keyFile,
    joining: settings.join.length > 0,
  });
  const { directory, host } = identity;
  undo.push(lockDirectory(directory, 'node'));

  const listen: Address = { hostname: settings.listen, port: settings.port };
  const credentials = credentialsOf(identity, listen, settings.peer.encryption, logger);
  const client = new Client(credentials);
  const self = { address: formatAddress(localAddress(listen)), host };
  const replicator = client.cluster(self);
  const briefly = { timeoutMs: LOCATE_TIMEOUT_MS };
  const book = new AddressBook(directory, credentials, (hosts) => replicator('locate', { hosts }, briefly));
  const network = new PeerNetwork(credentials, book);
  const server = new HttpServer(
    credentials,
    { ...settings.access, findGrant: (id) => client.access(self)('findGrant', { id }, briefly) },
    network,
  );
  undo.push(
    () => client.close(),
    () => book.close(),
    () => server.close(),
    () => network.close(),
  );

  // The port comes first, so that a copy which starts in the same moment finds this host.
  await server.bind(listen);
  await refuseCopy(directory, credentials);
  await book.load();

  const locate = async (disk: DiskId): Promise<HostId[]> => {
    const { hosts } = await replicator('resolve', { rev: disk }, briefly);
    book.suggest(hosts);
    return hosts.map((member) => member.host);
  };
  const onMembers = (hosts: HostId[]): void => book.prepare(hosts);
  const policy = policyOf(settings);
  const { url, endpoint, region, bandwidth, password } = settings.store;
  const store = url && openStore({ ...url, endpoint, region, bandwidth });
  undo.push(() => store?.close());
  const keys = store && password !== undefined ? new Keyring(store, password) : undefined;
  const objects = store && keys && { store, keys, compress: compressOnPool };
  const library = new Library({ endpoint: endpointOf(settings.store), region });
  undo.push(() => library.close());
  const openImage = library.open.bind(library);
  const storage = await openStorageNode(
    {
      host,
      directory,
      network,
      policy,
      logger,
      objects,
      password: password === undefined ? undefined : { text: password, wrapKey, unwrapKey },
      openImage,
      onMembers,
      locate,
    },
    settings.mapBytes,
  );
  undo.push(
    () => storage.close(),
    () => server.stopRequests(),
  );

  const exports = new ClusterExports(host, storage, replicator, book);
  const clients = await NbdClients.load(directory, logger);
  undo.push(() => clients.close());
  const volumes = new ClusterVolumes(exports, storage, settings.files.defaultVolume);
  const frontEnds = await startFrontEnds(settings, exports, volumes, clients, logger, undo);

  // Last, because /health answers from here on.
  routeNode(server, host, storage, exports, clients, logger);
  routeHold(server, exports);
  server.serve(
    '/store',
    storeProcedures,
    storeHandlers({ settings, key: identity.key, keys, library, storage }),
    'link',
  );
  await server.open();
  logger.info({ host }, `The node listens on ${formatAddress(listen)}, and for ${frontEnds.join(', ')}.`);
}

/** Runs a node. If it cannot start, it leaves nothing open. */
export async function startNode(settings: Settings): Promise<{ close(): Promise<void> }> {
  const undo: UndoStep[] = [];
  tuneGarbageCollector();
  try {
    await start(settings, undo);
  } catch (error) {
    await unwind(undo);
    throw error;
  }
  let closing: Promise<void> | undefined;
  return { close: () => (closing ??= unwind(undo)) };
}
