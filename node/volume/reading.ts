import { crc32c } from '@node-rs/crc32';
import type { Extent } from '../device.ts';
import { BLOCK_BYTES, blockAt } from '../log/entry.ts';
import type { BlockMap } from '../map/block-map.ts';
import { LEAF_BLOCKS, type Page } from '../map/page.ts';
import { differingLeaves } from '../map/walk.ts';
import type { Storage } from './storage.ts';

const MAX_EXTENT_LEAVES = 1024;
const MAX_EXTENTS = 8192;

/** Reads `count` slots of one leaf, with one call for each run of consecutive addresses. */
function readCachedLeaf({ segments }: Storage, { slots, checksums }: Page, first: number, into: Buffer): boolean {
  const count = into.length / BLOCK_BYTES;
  for (let from = 0, to: number; from < count; from = to) {
    const address = slots[first + from] ?? 0;
    const stride = address === 0 ? 0 : BLOCK_BYTES;
    for (to = from + 1; to < count && slots[first + to] === address + (to - from) * stride;) to++;
    const run = to - from === count ? into : into.subarray(from * BLOCK_BYTES, to * BLOCK_BYTES);
    if (address === 0) run.fill(0);
    else if (segments.readCached(address, run) < run.length) return false;
    for (let index = from; index < to && address !== 0; index++) {
      if (crc32c(count === 1 ? into : blockAt(into, index)) !== checksums[first + index]) return false;
    }
  }
  return true;
}

/** Fills `into` if it covers whole blocks that are all in memory and intact. Otherwise use `readBytes`. */
export function readCached(storage: Storage, map: BlockMap, offset: number, into: Buffer): boolean {
  if (offset % BLOCK_BYTES !== 0 || into.length % BLOCK_BYTES !== 0) return false;
  for (let done = 0, end: number; done < into.length; done = end) {
    const block = (offset + done) / BLOCK_BYTES;
    const slot = block % LEAF_BLOCKS;
    end = Math.min(into.length, done + (LEAF_BLOCKS - slot) * BLOCK_BYTES);
    const part = end - done === into.length ? into : into.subarray(done, end);
    const leaf = map.cachedLeaf(block);
    if (typeof leaf === 'number' || storage.inheritance?.isInLeaf(map, leaf, block, part.length / BLOCK_BYTES))
      return false;
    if (leaf === undefined) part.fill(0);
    else if (!readCachedLeaf(storage, leaf, slot, part)) return false;
  }
  return true;
}

/** Looks the blocks up before it returns, so the result is of one version, whatever is written meanwhile. */
export async function readBytes(storage: Storage, map: BlockMap, offset: number, length: number): Promise<Buffer> {
  const first = Math.floor(offset / BLOCK_BYTES);
  const count = Math.ceil((offset + length) / BLOCK_BYTES) - first;
  const addresses: number[] = [];
  const checksums: number[] = [];
  let leaf: Page | undefined;
  for (let index = 0; index < count; index++) {
    const slot = (first + index) % LEAF_BLOCKS;
    if (index === 0 || slot === 0) leaf = map.leaf(first + index);
    addresses.push(leaf?.slots[slot] ?? 0);
    checksums.push(leaf?.checksums[slot] ?? 0);
  }
  const inherit = storage.inheritance && addresses.includes(0) && storage.inheritance.filler(map, first, count);
  const blocks = await storage.healer.blocks({ addresses, checksums });
  if (inherit) await inherit(blocks);
  return blocks.length === length ? blocks : blocks.subarray(offset % BLOCK_BYTES, (offset % BLOCK_BYTES) + length);
}

/** Holes and data from `offset` on, of one version too. It may stop short of `length`, to bound its work. */
export async function extentsOf(storage: Storage, map: BlockMap, offset: number, length: number): Promise<Extent[]> {
  const mapped = mappedExtents(map, offset, length);
  return storage.inheritance?.extents(map, offset, mapped) ?? mapped;
}

function mappedExtents(map: BlockMap, offset: number, length: number): Extent[] {
  const extents: Extent[] = [];
  const end = offset + length;
  let position = offset;
  const extend = (toBlock: number, hole: boolean): void => {
    const to = Math.min(toBlock * BLOCK_BYTES, end);
    if (to <= position) return;
    const last = extents.at(-1);
    if (last?.hole === hole) last.length += to - position;
    else extents.push({ length: to - position, hole });
    position = to;
  };
  let leaves = 0;
  const tree = { pages: map, root: map.root };
  for (const { first, leaf } of differingLeaves(tree, undefined, Math.floor(offset / BLOCK_BYTES))) {
    extend(first, true);
    for (let slot = 0; slot < LEAF_BLOCKS; slot++) extend(first + slot + 1, leaf.slots[slot] === 0);
    if (position === end || ++leaves === MAX_EXTENT_LEAVES || extents.length >= MAX_EXTENTS) return extents;
  }
  extend(Infinity, true);
  return extents;
}
