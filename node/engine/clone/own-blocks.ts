import { MAX_CLONE_BYTES } from '../../api/clone.ts';
import { BLOCK_BYTES } from '../log/entry.ts';
import type { BlockMap } from '../map/block-map.ts';
import { LEAF_BLOCKS } from '../map/page.ts';
import { type Run, without } from '../map/runs.ts';

/*
 * A hole in a clone's map is zeros if the clone has trimmed it, and else whatever its source has there. So a clone notes
 * which blocks it has made its own, in two bitmaps: one with a bit for each block, and one with a bit for each group that
 * is all its own, which keeps huge trims cheap.
 *
 * The bitmaps lie in the map itself, beyond the largest clone, as the checksums of holes. Snapshots, branches, rollbacks
 * and images therefore carry them, while nothing that looks for addresses sees them.
 */
const WORD_BITS = 32;
const FULL_WORD = 2 ** WORD_BITS - 1;
/** A leaf's worth of bits. */
const GROUP_BLOCKS = LEAF_BLOCKS * WORD_BITS;
const BLOCK_BITMAP = MAX_CLONE_BYTES / BLOCK_BYTES;
const GROUP_BITMAP = BLOCK_BITMAP + BLOCK_BITMAP / WORD_BITS;

function* setBits(map: BlockMap, bitmap: number, { first, end }: Run): Generator<Run> {
  let run: Run | undefined;
  for (const words of map.mappings(bitmap + Math.floor(first / WORD_BITS), bitmap + Math.ceil(end / WORD_BITS))) {
    for (let index = 0; index < words.length; index++) {
      const [base, word] = [(words.block(index) - bitmap) * WORD_BITS, words.checksum(index)];
      const stop = Math.min(end, base + WORD_BITS);
      for (let bit = Math.max(first, base), to: number; word !== 0 && bit < stop; bit = to) {
        to = word === FULL_WORD ? stop : bit + 1;
        if (((word >>> (bit - base)) & 1) === 0) continue;
        if (run && run.end !== bit) yield run;
        run = { first: run?.end === bit ? run.first : bit, end: to };
      }
    }
  }
  if (run) yield run;
}

/** Says whether that filled a word. */
function set(map: BlockMap, bitmap: number, { first, end }: Run): boolean {
  const from = Math.floor(first / WORD_BITS);
  const { checksums: words } = map.find(bitmap + from, Math.ceil(end / WORD_BITS) - from);
  let [hasChanged, hasFilled] = [false, false];
  for (const [index, old] of words.entries()) {
    const base = (from + index) * WORD_BITS;
    const [low, high] = [Math.max(0, first - base), Math.min(WORD_BITS, end - base)];
    const word = (old | ((FULL_WORD >>> (WORD_BITS - (high - low))) << low)) >>> 0;
    words[index] = word;
    hasChanged ||= word !== old;
    hasFilled ||= word !== old && word === FULL_WORD;
  }
  if (hasChanged) map.set(bitmap + from, words.length, 0, 0, (index) => words[index] ?? 0);
  return hasFilled;
}

function ownGroups(map: BlockMap, groups: Run): void {
  set(map, GROUP_BITMAP, groups);
  map.clear(BLOCK_BITMAP + groups.first * LEAF_BLOCKS, (groups.end - groups.first) * LEAF_BLOCKS);
}

function ownPartOfGroup(map: BlockMap, blocks: Run): void {
  const group = Math.floor(blocks.first / GROUP_BLOCKS);
  const slot = GROUP_BITMAP + Math.floor(group / WORD_BITS);
  const [word = 0] = map.find(slot, 1).checksums;
  if (blocks.first >= blocks.end || (word >>> (group % WORD_BITS)) & 1 || !set(map, BLOCK_BITMAP, blocks)) return;
  const isWhole = map
    .find(BLOCK_BITMAP + group * LEAF_BLOCKS, LEAF_BLOCKS)
    .checksums.every((bits) => bits === FULL_WORD);
  if (isWhole) ownGroups(map, { first: group, end: group + 1 });
}

export function own(map: BlockMap, { first, end }: Run): void {
  const groups = { first: Math.ceil(first / GROUP_BLOCKS), end: Math.floor(end / GROUP_BLOCKS) };
  if (groups.first > groups.end) return ownPartOfGroup(map, { first, end });
  if (groups.first < groups.end) ownGroups(map, groups);
  ownPartOfGroup(map, { first, end: groups.first * GROUP_BLOCKS });
  ownPartOfGroup(map, { first: groups.end * GROUP_BLOCKS, end });
}

/** Reads the map as it goes, so it must be used up before the map changes. */
export function* notOwned(map: BlockMap, blocks: Run): Generator<Run> {
  if (blocks.first >= blocks.end) return;
  const groups = { first: Math.floor(blocks.first / GROUP_BLOCKS), end: Math.ceil(blocks.end / GROUP_BLOCKS) };
  for (const open of without([groups], setBits(map, GROUP_BITMAP, groups))) {
    const first = Math.max(blocks.first, open.first * GROUP_BLOCKS);
    const run = { first, end: Math.min(blocks.end, open.end * GROUP_BLOCKS) };
    yield* without([run], setBits(map, BLOCK_BITMAP, run));
  }
}
