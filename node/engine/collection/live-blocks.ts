// Finds the blocks that some roots refer to. They come from the maps alone, so dead data is never read.
import type { LogAddress } from '../../api/ids.ts';
import type { Span } from '../log/segments.ts';
import { Mappings, union } from '../map/mappings.ts';
import { differences } from '../map/walk.ts';
import { type BlockList, listOf } from '../block-list.ts';
import type { Root, Storage } from '../storage.ts';
import { byAddress } from './address-order.ts';

const BATCH_BLOCKS = 256;

/** The live blocks of a span, by address. */
export interface LiveSpan extends Span {
  numbers: Float64Array;
  addresses: Float64Array;
  checksums: Uint32Array;
  blockBytes: number;
}

export interface LiveOptions {
  isWanted?: (number: number, address: LogAddress) => boolean;
  /** Called often during a walk, which for a terabyte takes a minute. It throws to stop that. */
  pause?: () => Promise<void>;
}

interface Cursor {
  walk: AsyncGenerator<Mappings>;
  /** What it has given and nobody has taken. */
  rest: Mappings;
}

function unionOf(lists: Mappings[]): Mappings {
  if (lists.length <= 1) return lists[0] ?? new Mappings();
  const half = lists.length >>> 1;
  return union(unionOf(lists.slice(0, half)), unionOf(lists.slice(half)));
}

/**
 * Each block that any of these held roots has and `isWanted` takes, once, by number and then by address. All versions of
 * a block come in one piece. It costs one walk of the first root, and then the differences between neighbours.
 */
export async function* liveByNumber(
  storage: Storage,
  roots: Root[],
  { isWanted = () => true, pause }: LiveOptions,
): AsyncGenerator<Mappings> {
  const trees = roots.map((root) => storage.treeOf(root));
  let cursors = trees.map((tree, index): Cursor => {
    return {
      walk: differences(storage.platform.clock, tree, trees[index - 1], { isRough: true }),
      rest: new Mappings(),
    };
  });
  for (let unpaused = 0; ;) {
    for (const cursor of cursors) {
      while (cursor.rest.length === 0) {
        const { done, value: all } = (await cursor.walk.next()) as IteratorResult<Mappings, undefined>;
        if (done) break;
        if ((unpaused += all.length) >= storage.platform.limits.bufferMappings) {
          unpaused = 0;
          await pause?.();
        }
        cursor.rest = all.filter((index) => all.address(index) !== 0 && isWanted(all.block(index), all.address(index)));
      }
    }
    cursors = cursors.filter(({ rest }) => rest.length > 0);
    if (cursors.length === 0) return;
    const last = cursors.reduce((least, { rest }) => Math.min(least, rest.block(rest.length - 1)), Infinity);
    const pieces = [];
    for (const cursor of cursors) {
      if (cursor.rest.block(0) > last) continue;
      const count = cursor.rest.indexOf(last + 1);
      pieces.push(cursor.rest.slice(0, count));
      cursor.rest = cursor.rest.slice(count);
    }
    yield unionOf(pieces);
  }
}

function liveByAddress(
  storage: Storage,
  roots: Root[],
  from: LogAddress,
  to: LogAddress,
  { isWanted = () => true, ...options }: LiveOptions,
): AsyncGenerator<Mappings> {
  const end = Math.min(to, Math.max(from, ...roots.map(({ address }) => address)));
  return byAddress(storage, from, end, (start, stop) =>
    liveByNumber(storage, roots, {
      ...options,
      isWanted: (number, address) => address >= start && address < stop && isWanted(number, address),
    }),
  );
}

/** The live blocks in each of these ascending spans. */
export async function* liveIn<Some extends Span>(
  storage: Storage,
  roots: Root[],
  spans: Some[],
  options: LiveOptions = {},
): AsyncGenerator<Some & LiveSpan> {
  let [next, found] = [0, new Mappings()];
  const [from, to] = [spans[0]?.start ?? 0, spans.at(-1)?.end ?? 0];
  function* finish(upTo: LogAddress): Generator<Some & LiveSpan> {
    for (let span; (span = spans[next]) && span.end <= upTo; next++) {
      yield { ...span, ...listOf(found), blockBytes: storage.blockBytes };
      found = new Mappings();
    }
  }
  for await (const mappings of liveByAddress(storage, roots, from, to, options)) {
    for (let index = 0; index < mappings.length; index++) {
      const address = mappings.address(index);
      if (address >= (spans[next]?.end ?? Infinity)) yield* finish(address);
      if (address >= (spans[next]?.start ?? Infinity)) found.pushFrom(mappings, index);
    }
  }
  yield* finish(Infinity);
}

/** The live blocks in [from, to), evicted or not, in pieces of up to `pieceBytes`. */
export async function* liveBlocks(
  storage: Storage,
  roots: Root[],
  from: LogAddress,
  to: LogAddress,
  pieceBytes: number,
  options: LiveOptions = {},
): AsyncGenerator<LiveSpan> {
  const { blockBytes } = storage;
  const pieceBlocks = Math.ceil(pieceBytes / blockBytes);
  const found = new Mappings();
  const piece = (): LiveSpan => {
    const span = { start: found.address(0), end: found.address(found.length - 1) + 1, fileBytes: 0, blockBytes };
    const live = { ...span, ...listOf(found) };
    found.length = 0;
    return live;
  };
  for await (const mappings of liveByAddress(storage, roots, from, to, options)) {
    for (let index = 0; index < mappings.length; index++) {
      found.pushFrom(mappings, index);
      if (found.length === pieceBlocks) yield piece();
    }
  }
  if (found.length > 0) yield piece();
}

export function liveBytesOf(span: LiveSpan): number {
  return span.addresses.length * span.blockBytes;
}

type PackedList = ReturnType<typeof listOf>;

export function partOf({ numbers, addresses, checksums }: PackedList, from: number, to?: number): PackedList {
  return {
    numbers: numbers.subarray(from, to),
    addresses: addresses.subarray(from, to),
    checksums: checksums.subarray(from, to),
  };
}

/** Blocks in pieces that are small enough to read at once. */
export function* batchesOf(list: PackedList): Generator<BlockList & PackedList> {
  for (let first = 0; first < list.addresses.length; first += BATCH_BLOCKS)
    yield partOf(list, first, first + BATCH_BLOCKS);
}

/** Runs `job` with the floor of this moment, and its root and all below it held. */
export async function withFloorRoots<Result>(
  storage: Storage,
  job: (roots: Root[], floor: LogAddress) => Promise<Result>,
): Promise<Result> {
  // Between commits: in the middle of one, the old floor's root is already hidden and the new one not yet safe.
  const { floor, holds } = await storage.resources.commits.run(() => {
    const { floor, roots } = storage.manifest;
    return Promise.resolve({
      floor,
      holds: roots.filter(({ address }) => address <= floor).map((root) => storage.hold(root)),
    });
  });
  // A checkpoint and a replay may each have made a root at one address, and an image must not list both.
  const roots = holds
    .map(({ root }) => root)
    .filter(({ address }, index) => address !== holds[index - 1]?.root.address);
  try {
    return await job(roots, floor);
  } finally {
    for (const hold of holds) hold.release();
  }
}
