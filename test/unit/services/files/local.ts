import { pino } from 'pino';
import { onTestFinished } from 'vitest';
import { FILE_VOLUME_BYTES } from '../../../../node/api/disk.ts';
import { CloudfsError } from '../../../../node/api/errors.ts';
import { openIdentity } from '../../../../node/host/identity.ts';
import { listLocally, resolveLocally } from '../../../../node/core/local-exports.ts';
import { openStorageNode } from '../../../../node/core/open.ts';
import { ClusterVolumes } from '../../../../node/core/file-volumes.ts';
import { temporaryDirectory } from '../../../e2e/helpers/processes.ts';
import { POLICY } from '../../../sim/machine.ts';

export { ADMIN } from './trees.ts';

/** A real node with no sockets, inside the test's process. `volumes` is what the front ends take. */
export async function localNode(stopped?: { id: string; data: string }) {
  const host = stopped?.id ?? '1'.repeat(40);
  const directory = stopped?.data ?? (await temporaryDirectory());
  if (!stopped) await openIdentity({ directory, host, joining: false });
  const storage = await openStorageNode({
    host,
    directory,
    network: { send: () => {}, listen: () => {} },
    policy: POLICY,
    logger: pino({ level: 'silent' }),
    onMembers: () => {},
    locate: async () => [host],
  });
  onTestFinished(() => storage.close());
  const { procedures } = storage;

  // With no other host, what this one does not have does not exist.
  const exports = {
    resolve: async (rev) => {
      const found = await resolveLocally(host, storage, rev, false).catch(() => {
        throw new CloudfsError('not-found', `There is no ${rev}.`);
      });
      return { ...found, hosts: [{ host, address: '' }] };
    },
    list: async (wanted) => (await listLocally(storage)).filter(({ kind }) => kind === wanted),
  };

  async function create(name, kind = 'files') {
    const { disk, genesis } = await procedures.plan({ kind, size: FILE_VOLUME_BYTES, parent: null });
    const members = { voters: [{ host, token: '1'.repeat(16) }], learners: [], target: 1 };
    await procedures.create({ genesis, name, members });
    await procedures.confirm({ disk });
    await procedures.primary({ disk });
    return disk;
  }

  async function snapshot(disk, name) {
    const point = await procedures.point({ disk });
    await procedures.change({ disk, change: { kind: 'pin', key: { kind: 'snapshot', name }, point } });
  }

  return { storage, volumes: new ClusterVolumes(exports, storage), create, snapshot };
}

/** An empty volume, mounted. */
export async function localFileSystem() {
  const { volumes, create } = await localNode();
  return volumes.open(await create('shared'));
}
