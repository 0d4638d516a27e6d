import type { Origin } from '../../log/entry.ts';
import { LEAF_BLOCKS } from '../../map/page.ts';
import type { Primary } from '../../replica/primary.ts';
import { readBytes } from '../../volume/reading.ts';
import { type BlockCache, CachedBlocks } from '../tree/cached-blocks.ts';
import type { Transaction } from '../tree/transaction.ts';

/** The blocks at the head of a primary's log. Within one term, an address never changes its content. */
export class HeadBlocks extends CachedBlocks {
  constructor(
    cache: BlockCache,
    private readonly primary: Primary,
  ) {
    super(cache);
  }

  protected placeOf(block: number): number {
    return this.primary.volume.map.leaf(block)?.slots[block % LEAF_BLOCKS] ?? 0;
  }

  bytes(offset: number, length: number): Promise<Buffer> {
    const { storage, map } = this.primary.volume;
    return readBytes(storage, map, offset, length);
  }

  *used(first: number, end: number): Iterable<number> {
    for (let start = first - (first % LEAF_BLOCKS); start < end; start += LEAF_BLOCKS) {
      const slots = this.primary.volume.map.leaf(start)?.slots;
      for (let block = Math.max(first, start); slots && block < Math.min(end, start + LEAF_BLOCKS); block++) {
        if (slots[block - start] !== 0) yield block;
      }
    }
  }

  /** Makes one entry of the changes. */
  write(origin: Origin, changes: Transaction): void {
    const own = [...changes.changed].filter(([, { isLent }]) => !isLent);
    for (const [block] of own) this.forget(block);
    this.primary.write(origin, changes.toBlocks());
    for (const [block, { bytes }] of own) this.keep(block, bytes);
  }
}
