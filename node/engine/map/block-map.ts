import type { LogAddress } from '../../api/ids.ts';
import { Changes } from './changes.ts';
import { Lookup } from './lookup.ts';
import { MAPPING_BYTES, type Mappings, NO_MAPPINGS } from './mappings.ts';
import { merge, type MergedMap } from './merge.ts';
import { LEAF_BLOCKS, LEAF_BYTES, type Page, type PageId, type PageTree, withPages } from './page.ts';
import type { PageStore } from './page-store.ts';
import { differences, mappingsOf } from './walk.ts';

/** A longer trim is kept as a range, and goes straight to the leaves when the map is stored. */
const MOST_HOLES_AS_MAPPINGS = 32;
/** About what a scattered write comes to in new pages, where there are buffers. Without them it is a leaf. */
const SCATTERED_BYTES = 512;
/** Five nodes, six buffers and four pages of the radix tree. */
const PAGES_ON_A_PATH = 15;

export type FoundBlocks = Pick<Lookup, 'numbers' | 'addresses' | 'checksums'>;

/** Changes that are being stored, and the root that they were made to. */
interface Frozen {
  root: PageId;
  changes: Changes;
  bytes: number;
  /** False once the map has been reset. */
  isInUse: boolean;
  merged?: MergedMap;
}

/** Block number to log address and checksum. A change reads no page: it waits in memory until the map is stored. */
export class BlockMap {
  #root: PageId;
  #changes = new Changes();
  #changedBytes = 0;
  #frozen: Frozen | undefined;

  constructor(
    private readonly store: PageStore,
    root: PageId,
  ) {
    this.#root = root;
  }

  /** The stored map that it goes on from. */
  get root(): PageId {
    return this.#root;
  }

  /** An estimate of the memory that the changes take, with the pages that storing them will make. */
  get changedBytes(): number {
    return this.#changedBytes;
  }

  /** Waits for the database, on the event loop, unless the pages are cached: see `prefetch`. */
  find(first: number, count: number): FoundBlocks {
    const lookup = this.#inMemory(first, count);
    lookup.inPages(this.#root, this.store.page);
    return lookup;
  }

  addressOf(block: number): LogAddress {
    return this.find(block, 1).addresses[0] ?? 0;
  }

  /** As `find`, but from memory alone. */
  findCached(first: number, count: number): FoundBlocks | undefined {
    const lookup = this.#inMemory(first, count);
    return lookup.inPages(this.#root, this.store.cached).length === 0 ? lookup : undefined;
  }

  /** Caches what `find` needs for these blocks, in the background. What is wrong with a page is left for that to report. */
  async prefetch(first: number, count: number): Promise<void> {
    for (let loads = 0; loads < PAGES_ON_A_PATH; loads++) {
      const missing = this.#inMemory(first, count).inPages(this.#root, this.store.cached);
      if (missing.length === 0 || !(await this.store.caching.fetch(missing).catch(() => undefined))) return;
    }
  }

  /** The mappings of [first, end), ascending, among which may be holes. It must be used up before the map changes. */
  *mappings(first: number, end: number): Generator<Mappings> {
    const withChanges = (stored: Mappings, from: number, to: number): Mappings =>
      this.#changes.over(this.#frozenChanges?.over(stored, from, to) ?? stored, from, to);
    let from = first;
    for (const stored of mappingsOf({ pages: this.store, root: this.#root }, first, end)) {
      const to = stored.block(stored.length - 1) + 1;
      yield withChanges(stored, from, to);
      from = to;
    }
    yield withChanges(NO_MAPPINGS, from, end);
  }

  /** As `prefetch`, for what `mappings` gives until it `isEnough`. */
  async prefetchMappings(first: number, end: number, isEnough: (piece: Mappings) => boolean): Promise<void> {
    const tree = { pages: this.store.caching, root: this.#root };
    try {
      for await (const piece of differences(this.store.cache.platform.clock, tree, undefined, { first, end }))
        if (isEnough(piece)) return;
    } catch {
      // The root may have been replaced meanwhile, and its pages freed.
    }
  }

  /** Maps `count` blocks from `first` to addresses `stride` apart. */
  set(first: number, count: number, address: LogAddress, stride: number, checksumOf: (index: number) => number): void {
    for (let index = 0; index < count; index++)
      this.#changes.set(first + index, address + index * stride, checksumOf(index));
    this.#count(count);
  }

  /** Makes the 256 blocks from `first` what the leaf says. Pages stay shared where it says nothing new. */
  setLeaf(first: number, { slots, checksums }: Page): void {
    const old = this.find(first, LEAF_BLOCKS);
    let count = 0;
    for (let slot = 0; slot < LEAF_BLOCKS; slot++) {
      if (slots[slot] === old.addresses[slot] && checksums[slot] === old.checksums[slot]) continue;
      this.#changes.set(first + slot, slots[slot] ?? 0, checksums[slot] ?? 0);
      count++;
    }
    if (count > 0) this.#count(count);
  }

  /** Makes holes. The cost does not grow with `count`. */
  clear(first: number, count: number): void {
    if (count === 0) return;
    if (count <= MOST_HOLES_AS_MAPPINGS) return this.set(first, count, 0, 0, () => 0);
    this.#changes.clear(first, first + count);
    this.#addBytes(LEAF_BYTES);
  }

  /** Goes on from a stored root. */
  reset(root: PageId): void {
    this.#root = root;
    this.#changes = new Changes();
    this.#addBytes(-this.#changedBytes);
    if (this.#frozen) this.#frozen.isInUse = false;
  }

  /** Sets the changes so far aside. One freeze at a time: store the pages of `frozenPages`, and then call `thaw`. */
  freeze(): void {
    this.#frozen = { root: this.#root, changes: this.#changes, bytes: this.#changedBytes, isInUse: true };
    this.#changes = new Changes();
    this.#changedBytes = 0;
  }

  /** The map as it was frozen. The root of that moment must still be held. */
  async frozenPages(): Promise<MergedMap> {
    const frozen = this.#frozen;
    if (!frozen) throw new Error('The map is not frozen.');
    return (frozen.merged ??= await merge(this.store, frozen.root, frozen.changes));
  }

  thaw(): void {
    const { merged, isInUse, bytes = 0 } = this.#frozen ?? {};
    this.#frozen = undefined;
    this.store.cache.unstoredBytes -= bytes;
    if (!merged || !isInUse) return;
    this.#root = merged.root;
    this.store.cache.exchange(merged.replaced, merged.pages);
  }

  /** The map as it is at the call, in pages that are never stored. Its root must be held for as long as it is used. */
  async snapshot(): Promise<PageTree> {
    const changes = new Changes();
    for (const newer of [this.#frozenChanges, this.#changes]) {
      for (const { first, end } of newer?.cleared ?? []) changes.clear(first, end);
      newer?.visit(0, Infinity, (chunk) => {
        for (let at = 0; at < chunk.length; at++) changes.set(chunk.block(at), chunk.address(at), chunk.checksum(at));
      });
    }
    const { root, pages } = await merge(this.store, this.#root, changes);
    return { root, pages: withPages(this.store, pages) };
  }

  /** Takes this map's changes out of the host's count. */
  close(): void {
    this.#addBytes(-this.#changedBytes);
    this.store.cache.unstoredBytes -= this.#frozen?.bytes ?? 0;
    if (this.#frozen) this.#frozen.bytes = 0;
  }

  get #frozenChanges(): Changes | undefined {
    return this.#frozen?.isInUse ? this.#frozen.changes : undefined;
  }

  #inMemory(first: number, count: number): Lookup {
    const lookup = new Lookup(first, count);
    lookup.inChanges(this.#changes);
    lookup.inChanges(this.#frozenChanges);
    return lookup;
  }

  #count(blocks: number): void {
    this.#addBytes(2 * MAPPING_BYTES * blocks + (this.store.cache.bufferMappings > 0 ? SCATTERED_BYTES : LEAF_BYTES));
  }

  #addBytes(bytes: number): void {
    this.#changedBytes += bytes;
    this.store.cache.unstoredBytes += bytes;
  }
}
