import type { LogAddress } from '../api/ids.ts';
import { BLOCK_BYTES } from '../log/entry.ts';
import type { Span } from '../log/segments.ts';
import { LEAF_BLOCKS, type PageSource } from '../map/page.ts';
import { differingLeaves, type LeafPair } from '../map/walk.ts';
import { nextTurn } from '../platform/platform.ts';
import { lastAtMost } from '../platform/search.ts';
import type { BlockList } from './healer.ts';
import type { Root, Storage } from './storage.ts';

/** The segments whose blocks one walk over the maps gathers. It takes 16 bytes of memory for each block. */
const WALK_BYTES = 8 * 2 ** 30;
const LEAVES_PER_TURN = 64;
const BATCH_BLOCKS = 256;

/** The live blocks of a span, by address. */
export interface LiveSpan extends Span {
  addresses: Float64Array;
  checksums: Uint32Array;
}

/** Visits the leaves of `root` that `other` does not share, and lets the event loop run in between. */
export async function visitLeaves(
  storage: Storage,
  root: Root,
  other: Root | undefined,
  visit: (pair: LeafPair) => void,
  pages: PageSource = storage.pages.uncached,
): Promise<void> {
  let leaves = 0;
  for (const pair of differingLeaves({ pages, root: root.page }, other && { pages, root: other.page })) {
    visit(pair);
    if (++leaves % LEAVES_PER_TURN === 0) await nextTurn(storage.platform.clock);
  }
}

/** `pairs` holds an address and a checksum for each block, in any order and perhaps more than once. */
function sorted(span: Span, pairs: number[]): LiveSpan {
  const all = new Float64Array(pairs.length / 2).map((_, index) => pairs[2 * index] ?? 0).sort();
  const addresses = all.filter((address, index) => address !== all[index - 1]);
  const checksums = new Uint32Array(addresses.length);
  for (let index = 0; index < pairs.length; index += 2) {
    checksums[lastAtMost(addresses.length, (at) => addresses[at], pairs[index] ?? 0)] = pairs[index + 1] ?? 0;
  }
  return { ...span, addresses, checksums };
}

async function gather(storage: Storage, roots: Root[], spans: Span[]): Promise<number[][]> {
  const found = spans.map((): number[] => []);
  const start = spans[0]?.start ?? 0;
  const end = spans.at(-1)?.end ?? 0;
  const startOf = (index: number): number | undefined => spans[index]?.start;
  for (const [index, root] of roots.entries()) {
    await visitLeaves(storage, root, roots[index - 1], ({ leaf, other }) => {
      for (let slot = 0; slot < LEAF_BLOCKS; slot++) {
        const address = leaf.slots[slot] ?? 0;
        if (address === 0 || address < start || address >= end || address === other.slots[slot]) continue;
        found[lastAtMost(spans.length, startOf, address)]?.push(address, leaf.checksums[slot] ?? 0);
      }
    });
  }
  return found;
}

/**
 * The blocks in [from, to) that any of these held roots refers to, span by span. They come from the maps
 * alone, so dead data is never read, and a damaged entry hides nothing.
 */
export async function* liveSpans(
  storage: Storage,
  roots: Root[],
  from: LogAddress,
  to: LogAddress,
): AsyncGenerator<LiveSpan> {
  const spans = await storage.segments.spans(from, to);
  while (spans.length > 0) {
    let bytes = 0;
    const tooFar = spans.findIndex((span, index) => (bytes += span.fileBytes) > WALK_BYTES && index > 0);
    const window = spans.splice(0, tooFar < 0 ? spans.length : tooFar);
    const found = await gather(storage, roots, window);
    for (const span of window) {
      yield sorted(span, found.shift() ?? []);
      await nextTurn(storage.platform.clock);
    }
  }
}

export function liveBytesOf(span: LiveSpan): number {
  return span.addresses.length * BLOCK_BYTES;
}

/** A span's blocks, in pieces that are small enough to read at once. */
export function* batchesOf(span: LiveSpan): Generator<BlockList & { addresses: Float64Array }> {
  for (let first = 0; first < span.addresses.length; first += BATCH_BLOCKS) {
    const end = first + BATCH_BLOCKS;
    yield { addresses: span.addresses.subarray(first, end), checksums: span.checksums.subarray(first, end) };
  }
}

/** Runs `job` with the floor of this moment, and its root and all below it held. */
export async function withFloorRoots<Result>(
  storage: Storage,
  job: (roots: Root[], floor: LogAddress) => Promise<Result>,
): Promise<Result> {
  // Between commits: in the middle of one, the old floor's root is already hidden and the new one not yet safe.
  const { floor, holds } = await storage.commons.commits.run(() => {
    const { floor, roots } = storage.manifest;
    return Promise.resolve({
      floor,
      holds: roots.filter(({ address }) => address <= floor).map((root) => storage.hold(root)),
    });
  });
  const roots = holds.map(({ root }) => root);
  try {
    return await job(roots, floor);
  } finally {
    for (const hold of holds) hold.release();
  }
}
