import { codeOf } from '../../api/errors.ts';
import type { LogAddress } from '../../api/ids.ts';
import type { Scrub } from '../../api/node-procedures.ts';
import { blockNumbersOf, blocksAreIntact, type Entry, payloadMatchesHash } from '../log/entry.ts';
import { damaged } from '../../platform/format.ts';
import type { Spend } from '../collection/moving.ts';
import { listOf } from '../block-list.ts';
import { differences } from '../map/walk.ts';
import { batchesOf, type LiveOptions, liveBlocks, liveByNumber } from '../collection/live-blocks.ts';
import { findLostBlocks, lossesOf, type Stretch } from './losses.ts';
import { holdSharedRoots } from '../history/retention.ts';
import type { Hold, Root, Storage } from '../storage.ts';
import type { Volume } from '../volume.ts';

const MAX_STRETCHES = 100_000;

interface Findings {
  checkedBytes: number;
  lost: number;
  stretches: Stretch[];
  /** The number of each lost block that no root may have yet, by its address. */
  recent: Map<LogAddress, number>;
}

function noteLoss(findings: Findings, from: LogAddress, to: LogAddress): void {
  const last = findings.stretches.at(-1);
  findings.lost++;
  if (!last || findings.stretches.length < MAX_STRETCHES) findings.stretches.push({ from, to });
  else Object.assign(last, { from: Math.min(last.from, from), to: Math.max(last.to, to) });
}

/** The address and the number of the block at this place in an entry's payload. */
function placeOf(entry: Entry, index: number): [LogAddress, number] {
  return [entry.address + entry.headerBytes + index * entry.blockBytes, blockNumbersOf(entry)[index] ?? 0];
}

/** Reads every stored page and state from the database itself. Damage there cannot be healed in place. */
export async function checkDatabase({ storage, versions }: Volume, pause: () => unknown): Promise<void> {
  await storage.platform.database.check();
  const holds = storage.roots.map((root) => storage.hold(root));
  const trees = holds.map(({ root }) => ({ pages: storage.pages.checking, root: root.page }));
  try {
    for (const { root } of holds) if (root.address >= storage.floor) storage.stateAt(root);
    for (const [index, tree] of trees.entries()) {
      const walk = differences(storage.platform.clock, tree, trees[index - 1], { isRough: true });
      while (!(await walk.next()).done) await pause();
    }
    for await (const run of versions.runs()) run.at(0);
  } finally {
    for (const hold of holds) hold.release();
  }
}

/** Reads each kind of file in its own order. A block that is sorted meanwhile is checked twice. */
async function checkBlocks(storage: Storage, roots: Root[], result: Findings, spend: Spend): Promise<void> {
  const { segments, platform } = storage;
  const check = async (list: ReturnType<typeof listOf>): Promise<void> => {
    for (const batch of batchesOf(list)) {
      const { length } = await storage.healer.blocks(batch, (_, index) => {
        const address = batch.addresses[index] ?? 0;
        noteLoss(result, address, address + 1);
      });
      result.checkedBytes += length;
      await spend(length);
    }
  };
  const local = (isSorted: boolean): LiveOptions => ({
    isWanted: (number, address) =>
      !storage.isEvicted(address) && (segments.sortedAt(number, address) !== undefined) === isSorted,
    pause: () => spend(0),
  });
  for await (const span of liveBlocks(storage, roots, 0, Infinity, platform.limits.segmentBytes, local(false)))
    await check(span);
  if (!segments.hasSorted) return;
  for await (const mappings of liveByNumber(storage, roots, local(true))) await check(listOf(mappings));
}

async function checkEntries(volume: Volume, result: Findings, spend: Spend): Promise<void> {
  const { storage, stable: end } = volume;
  const { healer } = storage;
  // Peers may have collected what the horizon has passed, and nothing needs it here. But the roots that are checked
  // reach only the last checkpoint's horizon, so the live blocks beyond that are checked as entries.
  const oldest = (): number => Math.max(storage.floor, volume.settled.horizon.address);
  const intact = (entry: Entry): boolean => blocksAreIntact(entry) && payloadMatchesHash(entry);
  for (let address = oldest(); address < end; address = Math.max(address, oldest())) {
    if (storage.isEvicted(address)) {
      // Replay needs the headers. The payloads are the store's, which the primary checks.
      address = (await healer.headers(address, end)).at(-1)?.end ?? end;
      await spend(0);
      continue;
    }
    let entries: Entry[];
    let isLost = false;
    try {
      entries = await healer.entries(address, end, intact);
    } catch (error) {
      if (address < oldest()) continue;
      if (codeOf(error) !== 'damaged') throw error;
      isLost = true;
      // A lost payload can be stepped over. After a lost header, the next checkpoint is the next known place.
      const indexes: number[] = [];
      entries = await healer.entriesToCopy(address, address + 1, (_, index) => indexes.push(index)).catch(() => []);
      // The scrub's own checkpoint is not stored while the end of the log is not durable.
      const [entry] = entries;
      if (entry && address >= volume.settled.end)
        for (const index of indexes) result.recent.set(...placeOf(entry, index));
      if (entries.length > 0 && entries.every(intact)) isLost = false;
    }
    const next = entries.at(-1)?.end ?? storage.roots.find((root) => root.address > address)?.address ?? end;
    if (isLost) noteLoss(result, address, next);
    result.checkedBytes += next - address;
    await spend(next - address);
    address = next;
  }
}

async function checkLog(volume: Volume, spend: Spend): Promise<Findings> {
  const result: Findings = { checkedBytes: 0, lost: 0, stretches: [], recent: new Map() };
  // What is kept goes by the last checkpoint, and an old one would ask for blocks that the peers have let go.
  await volume.checkpoint();
  await checkEntries(volume, result, spend);
  const holds: Hold[] = [];
  try {
    await checkBlocks(volume.storage, (await holdSharedRoots(volume, holds)).roots, result, spend);
  } finally {
    for (const hold of holds) hold.release();
  }
  return result;
}

/** Checks all that a replica keeps, and heals it from peers. Throws `damaged` if it must be rebuilt instead. */
export async function scrub(volume: Volume, spend: Spend): Promise<Scrub> {
  const { storage, state } = volume;
  const { healed, unplaced } = storage.healer;
  await checkDatabase(volume, () => spend(0));
  const { pins } = state;
  const { address: horizon } = volume.settled.horizon;
  let result = await checkLog(volume, spend);
  // A block that has expired meanwhile is no loss.
  if (result.lost > 0 && (state.horizon.address !== horizon || state.pins !== pins))
    result = await checkLog(volume, spend);
  if (storage.healer.unplaced > unplaced) throw damaged('A segment is beyond repair in place.');
  // The store's objects may be intact, and hold blocks that were lost before they were put.
  const evicted = [...storage.lost.blocks.keys()].filter((address) => storage.isEvicted(address));
  const stretches = [...result.stretches, ...evicted.map((from) => ({ from, to: from + 1 }))];
  const hadMore = storage.lost.more && evicted.length > 0;
  const found = await findLostBlocks(storage, hadMore ? [{ from: 0, to: state.end }] : stretches, spend);
  storage.lost.replace(new Map([...result.recent, ...found]));
  const { checkedBytes, lost } = result;
  return { checkedBytes, healed: storage.healer.healed - healed, lost, losses: await lossesOf(volume) };
}
