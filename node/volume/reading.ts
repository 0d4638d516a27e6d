import type { Extent } from '../device.ts';
import { BLOCK_BYTES } from '../log/entry.ts';
import type { BlockMap } from '../map/block-map.ts';
import { LEAF_BLOCKS, type Page } from '../map/page.ts';
import { differingLeaves } from '../map/walk.ts';
import type { Storage } from './storage.ts';

const MAX_EXTENT_LEAVES = 1024;
const MAX_EXTENTS = 8192;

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
  const blocks = await storage.healer.blocks({ addresses, checksums });
  return blocks.length === length ? blocks : blocks.subarray(offset % BLOCK_BYTES, (offset % BLOCK_BYTES) + length);
}

/** Holes and data from `offset` on. It may stop short of `length`, to bound its work. */
export function extentsOf(map: BlockMap, offset: number, length: number): Extent[] {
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
