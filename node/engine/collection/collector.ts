import type { LogAddress } from '../../api/ids.ts';
import { HEADER_BYTES } from '../log/segment.ts';
import { BLOCK_BYTES } from '../log/entry.ts';
import type { Span } from '../log/segments.ts';
import { SORTED_FORMAT } from '../log/sorted-pack.ts';
import { lastAtMost } from '../../platform/search.ts';
import { liveByNumber, liveIn, type LiveSpan, withFloorRoots } from './live-blocks.ts';
import { attempt, blocksToMove, type Spend } from './moving.ts';
import { Sorter, bandsOf } from './sorter.ts';
import type { Root, Storage } from '../storage.ts';

/**
 * A file is rewritten when less than this share of it is live. Rewriting at share u writes u / (1 - u)
 * bytes for each byte it frees, so a busy disk waits for half; at rest, 0.82 bounds the files at 1.22 times
 * their live data.
 */
export const LIVE_SHARE = { busy: 0.5, thorough: 0.82 } as const;

/** Finds the span of an address. Neighbouring blocks are often in the same one. */
function spanFinder(spans: Span[]): (address: LogAddress) => number {
  const starts = Float64Array.from(spans, ({ start }) => start);
  const startOf = (index: number): number | undefined => starts[index];
  let [at, start, end] = [-1, 0, 0];
  return (address) => {
    if (address >= start && address < end) return at;
    at = lastAtMost(spans.length, startOf, address);
    [start, end] = [spans[at]?.start ?? 0, spans[at]?.end ?? 0];
    return address < end ? at : -1;
  };
}

/** Has `sorter` visit each band, and counts the live blocks that it leaves in each span. */
async function census(
  storage: Storage,
  roots: Root[],
  spans: Span[],
  sorter: Sorter,
  spend: Spend,
): Promise<Float64Array> {
  const { sorted, start } = storage.segments;
  const counts = new Float64Array(spans.length);
  const spanOf = spanFinder(spans);
  const isLocal = (_: number, address: LogAddress): boolean =>
    address >= start && address < sorter.below && !storage.isEvicted(address);
  for await (const band of bandsOf(
    storage,
    liveByNumber(storage, roots, { isWanted: isLocal, pause: () => spend(0) }),
  )) {
    await sorter.visit(band);
    const below = sorted.of(sorted.bandOf(band.block(0)))?.below ?? 0;
    for (let index = 0; index < band.length; index++) {
      const at = band.address(index) < below ? -1 : spanOf(band.address(index));
      if (at >= 0) counts[at] = (counts[at] ?? 0) + 1;
    }
  }
  await sorter.finish();
  return counts;
}

/** Rewrites neighbouring spans as one pack. Blocks keep their addresses, so no map changes. */
function repack(storage: Storage, spans: LiveSpan[], spend: Spend): Promise<boolean> {
  const addresses = new Float64Array(spans.reduce((sum, span) => sum + span.addresses.length, 0));
  let filled = 0;
  for (const span of spans) {
    addresses.set(span.addresses, filled);
    filled += span.addresses.length;
  }
  async function* blocks(): AsyncGenerator<Buffer> {
    for (const span of spans) yield* blocksToMove(storage, span, spend);
  }
  const start = spans[0]?.start ?? 0;
  return attempt(storage, async () => {
    if (spans.some((span) => storage.isEvicted(span.start))) return;
    await storage.segments.rewrite({ start, end: spans.at(-1)?.end ?? start }, addresses, blocks());
  });
}

/** The runs of neighbouring spans that are each to become one pack. */
function runsToRepack(storage: Storage, spans: Span[], counts: Float64Array, liveShare: number): Span[][] {
  const { segmentBytes } = storage.platform.limits;
  // The old files stay until the new one is whole, so a host with little room takes small steps.
  const packBytes = Math.min(segmentBytes, storage.platform.files.freeBytes() / 4);
  const runs = [{ spans: [] as Span[], liveBytes: 0, isSparse: false }];
  for (const [index, span] of spans.entries()) {
    const liveBytes = (counts[index] ?? 0) * storage.blockBytes;
    const isSparse = liveBytes < liveShare * (span.fileBytes - HEADER_BYTES - BLOCK_BYTES);
    if (!isSparse && span.fileBytes >= segmentBytes / 4) continue;
    const run = runs.at(-1);
    if (run?.spans.at(-1)?.end !== span.start || run.liveBytes + liveBytes > packBytes) {
      runs.push({ spans: [span], liveBytes, isSparse });
    } else {
      run.spans.push(span);
      run.liveBytes += liveBytes;
      run.isSparse ||= isSparse;
    }
  }
  return runs
    .filter((run) => run.isSparse || run.spans.filter(({ fileBytes }) => fileBytes > 0).length > 1)
    .map((run) => run.spans);
}

/**
 * Frees the space of the blocks below the floor that no root refers to. With `sorts`, it also brings neighbours that have
 * been parted together. Returns whether it did all that it set out to.
 */
export function collect(storage: Storage, liveShare: number, sorts: boolean, spend: Spend): Promise<boolean> {
  const { segments, platform } = storage;
  return withFloorRoots(storage, async (roots, floor) => {
    const boundary = segments.boundaryAtMost(floor);
    // An idle disk never ends a short segment, and a sorted pack that reached into one could not be evicted.
    const below = Math.max(segments.sorted.end, segments.isDeepInSegment(floor) ? floor : boundary);
    const spans = await storage.localSpans(segments.start, boundary);
    if (spans.length === 0 && segments.sorted.count === 0) return true;
    const sorter = new Sorter(storage, below, liveShare, sorts && platform.format.version >= SORTED_FORMAT, spend);
    const counts = await census(storage, roots, spans, sorter, spend);
    let { isComplete } = sorter;
    // A process that was killed may have named a sorted pack without syncing that, and its blocks' old places go next.
    if (segments.sorted.count > 0) await platform.files.syncDirectory(storage.directory);

    for (const [index, span] of spans.entries()) {
      if (counts[index] !== 0 || span.fileBytes === 0) continue;
      await spend(0);
      const remove = (): Promise<void> => segments.rewrite(span, new Float64Array(0), []);
      isComplete = (await attempt(storage, remove)) && isComplete;
      span.fileBytes = 0;
    }

    const runs = runsToRepack(storage, spans, counts, liveShare);
    const sparse = runs.flat();
    const spanOf = spanFinder(sparse);
    const isMoved = (number: number, address: LogAddress): boolean =>
      spanOf(address) >= 0 && !segments.sorted.answering(number, address);
    const lasts = new Set(runs.map((run) => run.at(-1)?.end));
    let run: LiveSpan[] = [];
    for await (const span of liveIn(storage, roots, sparse, { isWanted: isMoved, pause: () => spend(0) })) {
      await spend(0);
      run.push(span);
      if (!lasts.has(span.end)) continue;
      isComplete = (await repack(storage, run, spend)) && isComplete;
      run = [];
    }
    return isComplete;
  });
}
