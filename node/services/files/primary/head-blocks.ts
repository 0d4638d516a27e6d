import { BLOCK_BYTES, MAX_BLOCKS, type Origin } from '../../../engine/log/entry.ts';
import type { Primary } from '../../../replica/primary.ts';
import { readBytes } from '../../../engine/reading.ts';
import { type BlockCache, CachedBlocks } from '../tree/cached-blocks.ts';
import type { Transaction } from '../tree/transaction.ts';

/**
 * A clone's map has holes wherever it still relies on its source, so it takes a survey to tell a true hole: a byte for
 * each of 4,096 blocks, set where the source has data. Surveys are fetched and cached as blocks past the last.
 */
function surveyOf(block: number): number {
  return MAX_BLOCKS + Math.floor(block / BLOCK_BYTES);
}

/** The blocks at the head of a primary's log. Within one term, an address never changes its content. */
export class HeadBlocks extends CachedBlocks {
  constructor(
    cache: BlockCache,
    private readonly primary: Primary,
  ) {
    super(cache);
  }

  /** An address, or a negative number for what comes from a clone's source, which never changes either. */
  protected placeOf(block: number): number {
    if (block >= MAX_BLOCKS) return -1 - block;
    const { storage, map } = this.primary.volume;
    const address = map.addressOf(block);
    return address === 0 && storage.inheritance?.has(map, { first: block, end: block + 1 }) ? -1 - block : address;
  }

  override isHole(block: number): boolean {
    const place = this.placeOf(block);
    return place < 0 && block < MAX_BLOCKS ? this.read(surveyOf(block))[block % BLOCK_BYTES] === 0 : place === 0;
  }

  bytes(offset: number, length: number): Promise<Buffer> {
    const { storage, map } = this.primary.volume;
    return readBytes(storage, map, offset, length);
  }

  *used(first: number, end: number): Iterable<number> {
    const { storage, map } = this.primary.volume;
    for (const mappings of map.mappings(first, end)) {
      for (let index = 0; index < mappings.length; index++)
        if (mappings.address(index) !== 0) yield mappings.block(index);
    }
    const inherited = [...(storage.inheritance?.runs(map, { first, end }) ?? [])];
    if (inherited.length === 0) return;
    this.need(Array.from({ length: surveyOf(end - 1) + 1 - surveyOf(first) }, (_, index) => surveyOf(first) + index));
    for (const run of inherited) {
      for (let block = run.first, survey; block < run.end; block++) {
        if (!survey || block % BLOCK_BYTES === 0) survey = this.read(surveyOf(block));
        if (survey[block % BLOCK_BYTES] !== 0) yield block;
      }
    }
  }

  protected override async load(block: number): Promise<Buffer> {
    if (block < MAX_BLOCKS) return super.load(block);
    const first = (block - MAX_BLOCKS) * BLOCK_BYTES;
    const survey = Buffer.alloc(BLOCK_BYTES);
    const runs = this.primary.volume.storage.inheritance?.image.dataRuns({ first, end: first + BLOCK_BYTES });
    for await (const run of runs ?? []) survey.fill(1, run.first - first, run.end - first);
    return survey;
  }

  /** Makes one entry of the changes. */
  write(origin: Origin, changes: Transaction): void {
    const own = [...changes.changed].filter(([, { isLent }]) => !isLent);
    for (const [block] of own) this.forget(block);
    this.primary.write(origin, changes.toBlocks());
    for (const [block, { bytes }] of own) this.keep(block, bytes);
  }
}
