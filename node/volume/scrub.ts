import { codeOf } from '../api/errors.ts';
import type { Scrub } from '../api/node-procedures.ts';
import { blocksAreIntact, type Entry, payloadMatchesHash } from '../log/entry.ts';
import { damaged } from '../platform/format.ts';
import { repack, type Spend } from './collector.ts';
import { batchesOf, liveSpans, visitLeaves, withFloorRoots } from './live-blocks.ts';
import type { Storage } from './storage.ts';
import type { Volume } from './volume.ts';

/** Reads every stored page and state from the database itself. Damage there cannot be healed in place. */
async function checkDatabase({ storage, versions }: Volume): Promise<void> {
  const holds = storage.roots.map((root) => storage.hold(root));
  const stored = { page: (id: number) => storage.pages.load(id) };
  try {
    for (const [index, { root }] of holds.entries()) {
      if (root.address >= storage.floor) storage.stateAt(root);
      await visitLeaves(storage, root, holds[index - 1]?.root, () => undefined, stored);
    }
    for await (const run of versions.runs()) run.at(0);
  } finally {
    for (const hold of holds) hold.release();
  }
}

function checkBlocks(storage: Storage, result: Scrub, spend: Spend): Promise<void> {
  const { healer, segments } = storage;
  return withFloorRoots(storage, async (roots, floor) => {
    const packedEnd = segments.boundaryAtMost(floor);
    for await (const span of liveSpans(storage, roots, 0, floor)) {
      const before = { unplaced: healer.unplaced, lost: result.lost };
      for (const batch of batchesOf(span)) {
        const { length } = await healer.blocks(batch, () => result.lost++);
        result.checkedBytes += length;
        await spend(length);
      }
      if (healer.unplaced === before.unplaced || result.lost > before.lost) continue;
      if (span.start < segments.start || span.end > packedEnd) throw damaged('A segment is beyond repair in place.');
      result.healed += healer.unplaced - before.unplaced;
      await repack(storage, [span], spend);
    }
  });
}

async function checkEntries({ storage, durable, synced }: Volume, result: Scrub, spend: Spend): Promise<void> {
  const { healer } = storage;
  const { unplaced } = healer;
  const intact = (entry: Entry): boolean => blocksAreIntact(entry) && payloadMatchesHash(entry);
  const end = Math.min(durable, synced);
  for (let address = storage.floor; address < end; address = Math.max(address, storage.floor)) {
    let entries: Entry[];
    try {
      entries = await healer.entries(address, end, intact);
    } catch (error) {
      if (codeOf(error) === 'not-found') continue;
      if (codeOf(error) !== 'damaged') throw error;
      result.lost++;
      // A lost payload can be stepped over. After a lost header, the next checkpoint is the next known place.
      entries = await healer.entries(address, address + 1).catch(() => []);
    }
    const next = entries.at(-1)?.end ?? storage.roots.find((root) => root.address > address)?.address ?? end;
    result.checkedBytes += next - address;
    await spend(next - address);
    address = next;
  }
  if (healer.unplaced > unplaced) throw damaged('A segment is beyond repair in place.');
}

/** Checks all that a replica stores, and heals it from peers. Throws `damaged` if it must be rebuilt instead. */
export async function scrub(volume: Volume, spend: Spend): Promise<Scrub> {
  const { storage } = volume;
  const result = { checkedBytes: 0, healed: -storage.healer.healed, lost: 0 };
  await checkDatabase(volume);
  await checkEntries(volume, result, spend);
  await checkBlocks(storage, result, spend);
  result.healed += storage.healer.healed;
  return result;
}
