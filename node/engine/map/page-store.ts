import { LRUCache } from 'lru-cache';
import { codeOf } from '../../api/errors.ts';
import {
  asDatabaseDamage,
  BASE_FORMAT,
  bytesOf,
  formatOf,
  fromDatabase,
  seal,
  sortable,
  toFloats,
  unseal,
} from '../../platform/format.ts';
import type { Platform, Put } from '../../platform/platform.ts';
import { Serial } from '../../platform/serial.ts';
import { EMPTY_PAGE, LEAF_BYTES, Page, type PageId, type PageSource } from './page.ts';

const NEXT_ID_KEY = 'next-page';
const MAX_ID_BY_CLOCK = 2 ** 52;
const OBJECT_OVERHEAD_BYTES = 500;
/** The database copies a batch several times over, so a batch takes no more than this share of the cache's size. */
const BATCH_SHARE = 1 / 32;
const MAX_BATCH_BYTES = 2 ** 20;
/** Of the cache's size, for the changes of all maps together. */
const UNSTORED_SHARE = 1 / 4;
/** Bounds the work of one checkpoint. */
const MAX_CHANGED_BYTES = 48 * 2 ** 20;
/** Nodes and buffers are of this format, and end in a byte that says which they are. The others go by their length. */
const BUFFERS_FORMAT = 2;
const TAGS = { node: 1, buffer: 2 };

function encode({ kind, bytes }: Page): Buffer {
  if (kind === 'leaf' || kind === 'inner') return seal(bytes);
  return seal(Buffer.concat([bytes, Buffer.of(TAGS[kind])]), BUFFERS_FORMAT);
}

function decode(id: PageId, stored: Buffer | undefined): Page {
  const content = unseal(stored, `Page ${id} of the block map`);
  if (!stored || formatOf(stored) === BASE_FORMAT)
    return Page.of(content.length === LEAF_BYTES ? 'leaf' : 'inner', content);
  return Page.of(content.at(-1) === TAGS.node ? 'node' : 'buffer', content.subarray(0, -1));
}

/** What the maps of all disks on a host share: page IDs, and the cache of stored pages. */
export class PageCache {
  readonly stored: LRUCache<PageId, Page>;
  /** The `changedBytes` of every map, until they are stored. */
  unstoredBytes = 0;
  #nextId: PageId;

  constructor(readonly platform: Platform) {
    this.stored = new LRUCache({
      maxSize: platform.limits.pageCacheBytes,
      sizeCalculation: (page) => page.byteLength + OBJECT_OVERHEAD_BYTES,
    });
    // Should the counter be lost or go back, the clock still gives IDs above those of the pages that survive.
    this.#nextId = Math.min(platform.clock.wallMs() * 1000, MAX_ID_BY_CLOCK);
    try {
      const stored = Number(unseal(platform.database.get(NEXT_ID_KEY), 'The page counter').toString());
      this.#nextId = Math.max(this.#nextId, stored);
    } catch {
      // A new database has no counter yet.
    }
  }

  /** One map is stored when its `changedBytes` reach this. */
  get changedBytesToStore(): number {
    return Math.min(MAX_CHANGED_BYTES, UNSTORED_SHARE * this.platform.limits.pageCacheBytes);
  }

  get hasTooMuchUnstored(): boolean {
    return this.unstoredBytes >= UNSTORED_SHARE * this.platform.limits.pageCacheBytes;
  }

  /** How many mappings a buffer may take. */
  get bufferMappings(): number {
    return this.platform.format.version >= BUFFERS_FORMAT ? this.platform.limits.bufferMappings : 0;
  }

  /** For pages that have just been stored, and those whose place they take. */
  exchange(replaced: PageId[], pages: ReadonlyMap<PageId, Page>): void {
    for (const id of replaced) this.stored.delete(id);
    for (const [id, page] of pages) this.stored.set(id, page);
  }

  allocate(): PageId {
    return this.#nextId++;
  }

  /** Must be stored no later than any new page. */
  counter(): Put {
    return { key: NEXT_ID_KEY, value: seal(Buffer.from(String(this.#nextId))) };
  }
}

/** The stored pages of a disk and its branches on this host, which their maps share. Pages never change. */
export class PageStore implements PageSource {
  readonly prefix: string;
  readonly #deletions = new Serial();
  /** An earlier process may have left some. */
  #mayHaveFreed = true;

  constructor(
    readonly cache: PageCache,
    family: string,
  ) {
    this.prefix = `page/${family}/`;
  }

  readonly cached = (id: PageId): Page | undefined => this.cache.stored.get(id);

  readonly page = (id: PageId): Page => {
    let page = id === 0 ? EMPTY_PAGE : this.cache.stored.get(id);
    if (page) return page;
    page = fromDatabase(() => decode(id, this.cache.platform.database.get(this.#keyOf(id))));
    this.cache.stored.set(id, page);
    return page;
  };

  /** Adds nothing to the cache, since a walk over a whole map must not push out the pages in use. */
  fetch(ids: PageId[]): Promise<Page[]> {
    return this.#fetch(ids, (id) => this.cache.stored.peek(id));
  }

  /** For pages that are about to be used. */
  readonly caching: PageSource = {
    page: this.page,
    fetch: (ids) => this.#fetch(ids, this.cached, (id, page) => this.cache.stored.set(id, page)),
  };

  /** Reads and checks the stored pages, whether or not they are cached. */
  readonly checking: PageSource = { page: this.page, fetch: (ids) => this.#fetch(ids, () => undefined) };

  /**
   * Stores `added`, and then in one atomic step writes `puts` and frees `freed`. Pages that do not fit in that step go
   * ahead of it, after a list of them: if the step is never taken, the next call deletes them. Freed pages that do not
   * fit are listed too, and deleted in the background.
   */
  async commit(added: ReadonlyMap<PageId, Page>, freed: readonly PageId[], puts: Put[]): Promise<void> {
    const { database, limits } = this.cache.platform;
    const batchBytes = Math.min(MAX_BATCH_BYTES, BATCH_SHARE * limits.pageCacheBytes);
    const putsOf = (pages: [PageId, Page][]): Put[] =>
      pages.map(([id, page]) => ({ key: this.#keyOf(id), value: encode(page) }));
    const ahead: [PageId, Page][][] = [];
    let [last, lastBytes, allBytes]: [[PageId, Page][], number, number] = [[], 0, 0];
    // They are in the order of their keys, so the database need not merge the batches.
    for (const [id, page] of added) {
      if (lastBytes >= batchBytes) {
        ahead.push(last);
        [last, lastBytes] = [[], 0];
      }
      last.push([id, page]);
      lastBytes += page.byteLength;
      allBytes += page.byteLength;
    }
    const leftovers = this.#listed(() => database.get(this.#aheadKey)).map((id) => ({ key: this.#keyOf(id) }));
    if (ahead.length > 0) {
      const list = seal(bytesOf(Float64Array.from(ahead.flat(), ([id]) => id)));
      const first = [...leftovers.splice(0), { key: this.#aheadKey, value: list }, this.cache.counter()];
      await database.write(first, allBytes);
      for (const batch of ahead) await database.write(putsOf(batch));
    }
    const deleted = freed.slice(0, limits.deletionsAtOnce);
    const lists: Put[] = [];
    for (let from = deleted.length; from < freed.length; from += limits.deletionsAtOnce) {
      const ids = Float64Array.from(freed.slice(from, from + limits.deletionsAtOnce));
      lists.push({ key: this.#freedPrefix + sortable(ids[0] ?? 0), value: seal(bytesOf(ids)) });
    }
    await database.write([
      ...leftovers,
      ...putsOf(last),
      ...deleted.map((id) => ({ key: this.#keyOf(id) })),
      ...lists,
      { key: this.#aheadKey },
      this.cache.counter(),
      ...puts,
    ]);
    for (const id of deleted) this.cache.stored.delete(id);
    this.#mayHaveFreed ||= lists.length > 0;
    void this.deleteFreed();
  }

  /** Never rejects: what is left stays listed for the next commit. */
  deleteFreed(): Promise<void> {
    const { database } = this.cache.platform;
    return this.#deletions.run(async () => {
      if (!this.#mayHaveFreed) return;
      this.#mayHaveFreed = false;
      try {
        for await (const [key, list] of database.entries(this.#freedPrefix, 'ascending')) {
          const ids = this.#listed(() => list);
          await database.write([{ key }, ...ids.map((id) => ({ key: this.#keyOf(id) }))]);
          for (const id of ids) this.cache.stored.delete(id);
        }
      } catch {
        this.#mayHaveFreed = true;
      }
    });
  }

  async #fetch(
    ids: PageId[],
    atHand: (id: PageId) => Page | undefined,
    loaded?: (id: PageId, page: Page) => void,
  ): Promise<Page[]> {
    const pages = ids.map((id) => (id === 0 ? EMPTY_PAGE : atHand(id)));
    const keys = ids.filter((_, index) => !pages[index]).map((id) => this.#keyOf(id));
    try {
      const stored = keys.length > 0 ? await this.cache.platform.database.fetch(keys) : [];
      let next = 0;
      return ids.map((id, index) => {
        const page = pages[index] ?? decode(id, stored[next++]);
        if (!pages[index]) loaded?.(id, page);
        return page;
      });
    } catch (error) {
      throw asDatabaseDamage(error);
    }
  }

  #listed(read: () => Buffer | undefined): PageId[] {
    // An old list may have come back, or one without the manifest that gave its pages up.
    if (this.cache.platform.database.losses > 0) return [];
    try {
      const list = read();
      return list ? [...toFloats(unseal(list, 'A list of unused pages'))] : [];
    } catch (error) {
      // Leaking them is the safe side.
      if (codeOf(error) === 'damaged') return [];
      throw error;
    }
  }

  get #freedPrefix(): string {
    return `${this.prefix}freed/`;
  }

  get #aheadKey(): string {
    return `${this.prefix}ahead`;
  }

  #keyOf(id: PageId): string {
    return this.prefix + sortable(id);
  }
}
