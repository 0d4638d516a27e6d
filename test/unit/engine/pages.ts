import { PageCache, PageStore } from '../../../node/engine/map/page-store.ts';

/** A page store over a database in memory. Without `bufferMappings` it writes format 1. */
export function memoryPages(bufferMappings = 0) {
  const stored = new Map();
  const database = {
    writesLeft: Infinity,
    reads: 0,
    writtenBytes: 0,
    get: (key) => (database.reads++, stored.get(key)),
    fetch: async (keys) => keys.map(database.get),
    entries: (prefix) => [...stored].filter(([key]) => key.startsWith(prefix)),
    async write(batch) {
      if (database.writesLeft-- === 0) throw new Error('The power is cut.');
      for (const { key, value } of batch) {
        database.writtenBytes += value?.length ?? 0;
        void (value ? stored.set(key, value) : stored.delete(key));
      }
    },
  };
  const clock = { wallMs: () => 1, soon: queueMicrotask };
  const limits = { pageCacheBytes: 20_000, bufferMappings, deletionsAtOnce: 8 };
  const platform = { database, clock, limits, format: { version: bufferMappings > 0 ? 2 : 1 } };
  const pages = new PageStore(new PageCache(platform), 'test');
  /** Stores a map that is frozen, and gives its root. */
  const store = async (map) => {
    const merged = await map.frozenPages();
    await pages.commit(merged.pages, [], []);
    map.thaw();
    return merged.root;
  };
  const pageCount = () => [...stored.keys()].filter((key) => key.startsWith('page/')).length;
  return { pages, platform, database, clock, store, pageCount };
}
