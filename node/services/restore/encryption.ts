// Restores a plain disk as an encrypted one. Sealed blocks are larger, so every version is written anew.
import { FETCHING_ATTACHMENT } from '../../api/clone.ts';
import { CloudfsError } from '../../api/errors.ts';
import type { DiskId } from '../../api/ids.ts';
import { BLOCK_BYTES } from '../../engine/log/entry.ts';
import type { TierOrigin } from '../../engine/log/tiering.ts';
import { type BlockList, listOf } from '../../engine/block-list.ts';
import { batchesOf } from '../../engine/collection/live-blocks.ts';
import { differences } from '../../engine/map/walk.ts';
import { makeChange } from '../../replica/changes.ts';
import { createReplica, planDisk } from '../../replica/creation.ts';
import { bury, confirm } from '../../replica/dispatch.ts';
import type { Host } from '../../replica/host.ts';
import { newEncryption, unlockOrHandOver } from '../../replica/keys.ts';
import { findPrimary } from '../../replica/lookup.ts';
import { notPrimary, type Primary } from '../../replica/primary.ts';
import type { Replicas } from '../../replica/replicas.ts';
import { StoreReader } from '../tier/reader.ts';
import { headOf } from '../../engine/state.ts';
import type { Root, Storage } from '../../engine/storage.ts';
import { toBlocks, type Write } from '../../engine/writing.ts';
import type { Maps } from './maps.ts';

const PARALLEL_BATCHES = 8;

/** The writes that put these blocks, which ascend, in their places. */
async function writesFor({ healer }: Storage, list: BlockList): Promise<Write[]> {
  const { numbers } = list;
  const blocks = await healer.blocks(list, (error, index) => {
    const offset = (numbers[index] ?? 0) * BLOCK_BYTES;
    const advice = 'Restore it without --encrypt, which can leave such blocks out.';
    throw new CloudfsError('damaged', `The store lacks the block at offset ${offset}. ${advice}`, { cause: error });
  });
  const writes: Write[] = [];
  for (let from = 0, to: number; from < numbers.length; from = to) {
    const start = numbers[from] ?? 0;
    for (to = from + 1; numbers[to] === start + to - from;) to++;
    const data = blocks.subarray(from * BLOCK_BYTES, to * BLOCK_BYTES);
    writes.push({ offset: start * BLOCK_BYTES, length: data.length, data });
  }
  return writes;
}

async function copyVersion(storage: Storage, root: Root, before: Root | undefined, primary: Primary): Promise<void> {
  const reading: Promise<Write[]>[] = [];
  const writeOldest = async (): Promise<void> => {
    const writes = (await reading.shift()) ?? [];
    await primary.writable();
    if (writes.length > 0) primary.write({ attachment: FETCHING_ATTACHMENT, sequence: 0 }, toBlocks(writes, new Map()));
  };
  const { state } = primary.volume;
  if (root.size > state.size) primary.command({ kind: 'resize', size: root.size });
  const trees = [storage.treeOf(root), before && storage.treeOf(before)] as const;
  for await (const mappings of differences(storage.platform.clock, ...trees)) {
    for (const batch of batchesOf(listOf(mappings))) {
      const writes = writesFor(storage, batch);
      writes.catch(() => undefined);
      if (reading.push(writes) === PARALLEL_BATCHES) await writeOldest();
    }
  }
  while (reading.length > 0) await writeOldest();
  if (root.size < state.size) primary.command({ kind: 'resize', size: root.size });
  await primary.flush();
}

/** Until it is whole, the new disk has a name that says so. `from` is where the blocks are read. */
export async function restoreEncrypted(
  host: Host,
  replicas: Replicas,
  { replica: { storage }, manifest, head, snapshots }: Maps,
  {
    name,
    target,
    from,
    tier,
  }: { name: string | null; target: number; from: TierOrigin['from']; tier: TierOrigin | null },
): Promise<DiskId> {
  const { state } = manifest.version;
  if (state.source) {
    const advice = 'Restore it is, and `import --encrypt` an export of that.';
    throw new CloudfsError('invalid', `A clone cannot be encrypted as it is restored. ${advice}`);
  }
  const reading = { ...state, tier: state.tier && { ...state.tier, stored: null, from } };
  storage.healer.remote = new StoreReader(
    host,
    () => reading,
    () => undefined,
    true,
  );
  storage.healer.peers = undefined;

  const versions = [
    ...snapshots.toSorted((a, b) => a.point.address - b.point.address),
    { name: undefined, root: head },
  ];
  const secrets = await newEncryption(host.resources.keys, null, tier !== null);
  const size = versions[0]?.root.size ?? head.size;
  const { disk, entry } = planDisk(host, null, { holds: state.kind, size, parent: null, tier, ...secrets });
  const members = { voters: [{ host: host.id, token: host.platform.random.token() }], learners: [], target: 1 };
  await createReplica(host, replicas, entry.bytes, `unfinished-restore-${disk.slice(0, 8)}`, members);
  const replica = replicas.get(disk);
  if (!replica) throw notPrimary();
  try {
    await confirm(replica);
    await findPrimary(host, replica);
    const primary = replica.consensus?.primary;
    if (!primary) throw notPrimary();
    await unlockOrHandOver(primary);
    for (const [index, version] of versions.entries()) {
      await copyVersion(storage, version.root, versions[index - 1]?.root, primary);
      if (version.name === undefined) continue;
      const key = { kind: 'snapshot', name: version.name } as const;
      await makeChange(host, replicas.tier, primary, { kind: 'pin', key, point: headOf(primary.volume.state) });
    }
    await makeChange(host, replicas.tier, primary, { kind: 'rename', name: name ?? `restored-${disk.slice(0, 8)}` });
    await makeChange(host, replicas.tier, primary, { kind: 'set-target', target });
    return disk;
  } catch (error) {
    await bury(replicas, replica).catch(() => undefined);
    throw error;
  }
}
