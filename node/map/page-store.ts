import { LRUCache } from 'lru-cache';
import { fromDatabase, seal, sortable, unseal } from '../platform/format.ts';
import type { Platform, Put } from '../platform/platform.ts';
import { LEAF_BYTES, Page, type PageId, type PageSource } from './page.ts';

const NEXT_ID_KEY = 'next-page';
const OBJECT_OVERHEAD_BYTES = 400;

function decode(id: PageId, stored: Buffer | undefined): Page {
  const content = unseal(stored, `Page ${id} of the block map`);
  return new Page(content.length === LEAF_BYTES, content);
}

/** What the maps of all disks on a host share: page IDs, and the cache of stored pages. */
export class PageCache {
  readonly stored: LRUCache<PageId, Page>;
  /** Pages of every map that are changed and not yet stored. */
  unstoredBytes = 0;
  #nextId: PageId;

  constructor(readonly platform: Platform) {
    this.stored = new LRUCache({
      maxSize: platform.limits.pageCacheBytes,
      sizeCalculation: (page) => page.bytes.length + OBJECT_OVERHEAD_BYTES,
    });
    // Should the counter be lost, the clock still gives IDs above those of the pages that survive.
    this.#nextId = platform.clock.wallMs() * 1000;
    try {
      this.#nextId = Number(unseal(platform.database.get(NEXT_ID_KEY), 'The page counter').toString());
    } catch {
      // A new database has no counter yet.
    }
  }

  allocate(): PageId {
    return this.#nextId++;
  }

  /** Belongs in every batch that stores pages. */
  counter(): Put {
    return { key: NEXT_ID_KEY, value: seal(Buffer.from(String(this.#nextId))) };
  }
}

/** The stored pages of a disk and its branches on this host, which their maps share. Pages never change. */
export class PageStore implements PageSource {
  readonly prefix: string;

  constructor(
    readonly cache: PageCache,
    family: string,
  ) {
    this.prefix = `page/${family}/`;
  }

  page(id: PageId): Page {
    let page = this.cache.stored.get(id);
    if (!page) this.cache.stored.set(id, (page = this.load(id)));
    return page;
  }

  /** Reads and checks the stored page, whether or not it is cached. */
  load(id: PageId): Page {
    return fromDatabase(() => decode(id, this.cache.platform.database.get(this.#keyOf(id))));
  }

  /** Has a page cached, without stalling the event loop. What is wrong with it is left for `page` to report. */
  async prefetch(id: PageId): Promise<boolean> {
    try {
      this.cache.stored.set(id, decode(id, await this.cache.platform.database.fetch(this.#keyOf(id))));
      return true;
    } catch {
      return false;
    }
  }

  /** For walks over whole maps, which must not push the pages in use out of the cache. */
  readonly uncached: PageSource = { page: (id) => this.cache.stored.peek(id) ?? this.load(id) };

  puts(added: ReadonlyMap<PageId, Page>, freed: readonly PageId[]): Put[] {
    return [
      ...[...added].map(([id, page]) => ({ key: this.#keyOf(id), value: seal(page.bytes) })),
      ...freed.map((id) => ({ key: this.#keyOf(id) })),
      this.cache.counter(),
    ];
  }

  /** Follows a batch of `puts` that was written. */
  written(added: ReadonlyMap<PageId, Page>, freed: readonly PageId[]): void {
    for (const id of freed) this.cache.stored.delete(id);
    for (const [id, page] of added) this.cache.stored.set(id, page);
  }

  #keyOf(id: PageId): string {
    return this.prefix + sortable(id);
  }
}
