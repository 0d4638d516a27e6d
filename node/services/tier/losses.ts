// Says which blocks of a disk the bad parts of its objects cost.
import type { LogAddress } from '../../api/ids.ts';
import type { Losses } from '../../api/losses.ts';
import { BLOCK_BYTES } from '../../engine/log/entry.ts';
import { differences } from '../../engine/map/walk.ts';
import { lastAtMost } from '../../platform/search.ts';
import type { ByteRange } from '../../platform/store/store.ts';
import { liveByNumber } from '../../engine/collection/live-blocks.ts';
import type { Stretch } from '../../engine/integrity/losses.ts';
import type { Root, Storage } from '../../engine/storage.ts';
import type { StoredObject } from './manifest.ts';
import { indexOf } from './objects.ts';

export const MAX_RANGES = 1000;
/** More than a replica's list of lost blocks takes, so that the list says it is not all. */
export const MAX_NOTED_BLOCKS = 20_000;

/** Puts the blocks at these addresses on the replica's list of those that are lost. The roots are held. */
export async function noteLost(storage: Storage, roots: Root[], addresses: Set<LogAddress>): Promise<void> {
  if (addresses.size === 0) return;
  for await (const lost of liveByNumber(storage, roots, { isWanted: (_, address) => addresses.has(address) })) {
    for (let index = 0; index < lost.length; index++) storage.lost.add(lost.address(index), lost.block(index));
  }
}

/** Where the blocks start that these gaps in an object's content touch. */
export function stretchesOf(
  object: StoredObject,
  { content, gaps }: { content: Buffer; gaps: ByteRange[] },
  blockBytes: number,
): Stretch[] {
  const { kind, start, end, split } = object;
  if (kind === 'pack' && gaps.some(({ offset }) => offset < split)) return [{ from: start, to: end }];
  const index = kind === 'pack' ? indexOf(object, content) : undefined;
  return gaps.map(({ offset, length }) => {
    if (!index)
      return { from: Math.max(start, start + offset - blockBytes + 1), to: Math.min(end, start + offset + length) };
    const addressAt = (nth: number): LogAddress => Math.min(end, index[nth] ?? end);
    const from = addressAt(Math.floor((offset - split) / blockBytes));
    return { from, to: addressAt(Math.ceil((offset + length - split) / blockBytes)) };
  });
}

/** Null if neither the head nor a snapshot has a block in these stretches. The roots are held. */
export async function lossesIn(
  storage: Storage,
  stretches: Stretch[],
  head: Root,
  snapshots: { name: string; root: Root }[],
  maxRanges: number,
): Promise<Losses | null> {
  const sorted = stretches.filter(({ from, to }) => from < to).sort((a, b) => a.from - b.from);
  if (sorted.length === 0) return null;
  const isLost = (address: LogAddress): boolean =>
    address > 0 && address < (sorted[lastAtMost(sorted.length, (at) => sorted[at]?.from, address)]?.to ?? 0);
  const visitLost = async (root: Root, other: Root | undefined, visit: (offset: number) => void): Promise<void> => {
    const trees = [storage.treeOf(root), other && storage.treeOf(other)] as const;
    for await (const mappings of differences(storage.platform.clock, ...trees)) {
      for (let index = 0; index < mappings.length; index++)
        if (isLost(mappings.address(index))) visit(mappings.block(index) * BLOCK_BYTES);
    }
  };
  const losses: Losses = { ranges: [], more: false, snapshots: [] };
  await visitLost(head, undefined, (offset) => {
    const last = losses.ranges.at(-1);
    if (last && last.offset + last.length === offset) last.length += BLOCK_BYTES;
    else if (losses.ranges.length < maxRanges) losses.ranges.push({ offset, length: BLOCK_BYTES });
    else losses.more = true;
  });
  let whole = losses.ranges.length === 0 ? head : undefined;
  for (const { name, root } of snapshots) {
    let count = 0;
    await visitLost(root, whole, () => count++);
    if (count > 0) losses.snapshots.push(name);
    else whole = root;
  }
  return losses.ranges.length + losses.snapshots.length > 0 ? losses : null;
}
