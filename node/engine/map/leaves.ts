// A map as whole leaves, which is how streams and the store carry it.
import { BlockMap } from './block-map.ts';
import { type Leaf, LEAF_BLOCKS, Page, type PageId } from './page.ts';
import type { PageStore } from './page-store.ts';
import { differences } from './walk.ts';

/** The leaves of `root` that differ from those of `other`, ascending. Both must be held. */
export async function* differingLeaves(store: PageStore, root: PageId, other: PageId = 0): AsyncGenerator<Leaf> {
  const map = new BlockMap(store, root);
  const { clock } = store.cache.platform;
  for await (const mappings of differences(clock, { pages: store, root }, { pages: store, root: other })) {
    for (let index = 0; index < mappings.length;) {
      const first = mappings.block(index) - (mappings.block(index) % LEAF_BLOCKS);
      const changed = mappings.within(first, first + LEAF_BLOCKS);
      const page = Page.of('leaf');
      index += changed.length;
      if (other === 0 || changed.length === LEAF_BLOCKS) {
        page.apply(first, changed);
      } else {
        await map.prefetch(first, LEAF_BLOCKS);
        const { addresses, checksums } = map.find(first, LEAF_BLOCKS);
        page.slots.set(addresses);
        page.checksums.set(checksums);
      }
      yield { first, page };
    }
  }
}
