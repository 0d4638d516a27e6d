// The blocks that a clone still reads from its published source.
import type { Source } from '../../api/clone.ts';
import type { Diff } from '../../api/node-procedures.ts';
import type { Extent } from '../../api/disk.ts';
import { BLOCK_BYTES, type BlockExtent } from '../log/entry.ts';
import type { BlockMap } from '../map/block-map.ts';
import { byPosition, type Run, take, within, without } from '../map/runs.ts';
import type { ReadCache } from '../../platform/store/cache.ts';
import { notOwned, own } from './own-blocks.ts';

/** Bounds the work for one answer about extents or differences. */
const MAX_RUNS = 4096;

/** A published version, in blocks. Calls fail with `failed` while it cannot be reached, or does not verify. */
export interface CloneSource {
  /** `into` is whole blocks, and comes zeroed. */
  read(first: number, into: Buffer): Promise<void>;
  /** Where it has data. */
  dataRuns(blocks: Run): AsyncIterable<Run>;
}

export type OpenCloneSource = (source: Source, cache: Pick<ReadCache, 'read'>) => CloneSource;

function inBytes({ first, end }: Run): Run {
  return { first: first * BLOCK_BYTES, end: end * BLOCK_BYTES };
}

function inBlocks({ first, end }: Run): Run {
  return { first: Math.floor(first / BLOCK_BYTES), end: Math.ceil(end / BLOCK_BYTES) };
}

/** Follows every write and trim into a clone's map. */
export function disinherit(map: BlockMap, source: Source, extents: BlockExtent[]): void {
  const end = Math.ceil(source.size / BLOCK_BYTES);
  for (const { first, count } of extents) if (first < end) own(map, { first, end: Math.min(first + count, end) });
}

/** What a clone has from its source: every block that it has not written or trimmed. Its map has holes there. */
export class Inheritance {
  readonly blocks: Run;

  constructor(
    readonly image: CloneSource,
    sizeBytes: number,
  ) {
    this.blocks = inBlocks({ first: 0, end: sizeBytes });
  }

  /** The inherited ones among these blocks. It must be used up before the map changes. */
  runs(map: BlockMap, { first, end } = this.blocks): Generator<Run> {
    return notOwned(map, { first, end: Math.min(end, this.blocks.end) });
  }

  /** Whether any of these blocks, by default of all, is inherited. */
  has(map: BlockMap, blocks = this.blocks): boolean {
    return !this.runs(map, blocks).next().done;
  }

  /** Looks at the map now, and returns what puts the inherited blocks into a read of these, whose holes are zeroed. */
  filler(map: BlockMap, first: number, count: number): (blocks: Buffer) => Promise<unknown> {
    const runs = [...this.runs(map, { first, end: first + count })];
    const placeOf = (run: Run): [number, number] => [
      (run.first - first) * BLOCK_BYTES,
      (run.end - first) * BLOCK_BYTES,
    ];
    return (blocks) => Promise.all(runs.map((run) => this.image.read(run.first, blocks.subarray(...placeOf(run)))));
  }

  /** Corrects the extents that the map alone gives from `offset`. It may cover less than they do. */
  async extents(map: BlockMap, offset: number, mapped: Extent[]): Promise<Extent[]> {
    const data: Run[] = [];
    let end = offset;
    for (const { length, hole } of mapped) {
      if (!hole) data.push({ first: end, end: end + length });
      end += length;
    }
    const inherited = take(this.runs(map, inBlocks({ first: offset, end })), MAX_RUNS);
    const published = await this.#dataAmong(inherited.runs);
    data.push(...within(inherited.runs, published.runs).map(inBytes));
    end = Math.min(end, inherited.end * BLOCK_BYTES, published.end * BLOCK_BYTES);
    const asked = [{ first: offset, end }];
    const extents: Extent[] = [];
    let position = offset;
    for (const hole of without(asked, data.sort(byPosition))) {
      if (hole.first > position) extents.push({ length: hole.first - position, hole: false });
      extents.push({ length: hole.end - hole.first, hole: true });
      position = hole.end;
    }
    return position < end ? [...extents, { length: end - position, hole: false }] : extents;
  }

  /** Corrects the difference that two maps alone give from `offset`. `size` is that of the version `to`. */
  difference(from: BlockMap, to: BlockMap, offset: number, size: number, mapped: Diff): Diff {
    const limit = Math.min(mapped.next ?? size, size);
    const blocks = inBlocks({ first: offset, end: limit });
    const [before, after] = [take(this.runs(from, blocks), MAX_RUNS), take(this.runs(to, blocks), MAX_RUNS)];
    const end = Math.min(limit, before.end * BLOCK_BYTES, after.end * BLOCK_BYTES);
    const [was, is] = [before.runs.map(inBytes), after.runs.map(inBytes)];
    const written = mapped.ranges.map(({ offset, length, zero }) => ({ first: offset, end: offset + length, zero }));
    const changes = [
      ...without(written, is),
      ...Array.from(without(is, was), (run) => ({ ...run, zero: false })),
      ...Array.from(without(without(was, is), written), (run) => ({ ...run, zero: true })),
    ];
    const page = within(changes.sort(byPosition), [{ first: offset, end }]);
    const ranges = page.map(({ first, end, zero }) => ({ offset: first, length: end - first, zero }));
    return { ranges, next: end < size ? end : null };
  }

  /** Without the source, all counts as data. That is always allowed, and the reads then say what is wrong. */
  async #dataAmong(inherited: Run[]): Promise<{ runs: Run[]; end: number }> {
    const span = { first: inherited[0]?.first ?? 0, end: inherited.at(-1)?.end ?? 0 };
    const runs = [];
    try {
      for await (const run of inherited.length > 0 ? this.image.dataRuns(span) : []) {
        if (runs.push(run) === MAX_RUNS) return { runs, end: run.end };
      }
      return { runs, end: Infinity };
    } catch {
      return { runs: inherited, end: Infinity };
    }
  }
}
