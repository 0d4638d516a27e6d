// Finds the pages that no root needs any more.
import { type Clock, nextTurn } from '../../platform/platform.ts';
import {
  BUFFER_SLOT,
  EMPTY_PAGE,
  INNER_SLOTS,
  type PageId,
  type PageSource,
  RADIX_SLOT,
  ROOT_HEIGHT,
  ROOT_LEVEL,
  treesOf,
} from './page.ts';

const PAGES_PER_TURN = 128;

function distinct(ids: PageId[]): PageId[] {
  return [...new Set(ids)].filter((id) => id !== 0);
}

/**
 * The pages that only the `dropped` roots reach. A page keeps its place in its tree for life, so it is shared exactly
 * when a kept root has it at that same place. No leaf or buffer is read, and no count is kept.
 */
export async function unsharedPages(
  clock: Clock,
  pages: PageSource,
  dropped: PageId[],
  kept: PageId[],
): Promise<PageId[]> {
  const unshared: PageId[] = [];
  let pagesInTurn = 0;
  const descend = async (gone: PageId[], keptHere: PageId[], height: number): Promise<void> => {
    if (gone.length === 0) return;
    for (const id of gone) unshared.push(id);
    if ((pagesInTurn += gone.length + keptHere.length) > PAGES_PER_TURN) {
      pagesInTurn = 0;
      await nextTurn(clock);
    }
    const [gonePages, keptPages] = await Promise.all([pages.fetch(gone), pages.fetch(keptHere)]);
    const isNode = gonePages[0]?.kind === 'node';
    for (let slot = 0; slot < (isNode ? RADIX_SLOT : INNER_SLOTS); slot++) {
      const children: PageId[] = [];
      for (const { slots } of gonePages) {
        const id = slots[slot] ?? 0;
        if (id !== 0 && !children.includes(id) && !keptPages.some((page) => page.slots[slot] === id)) children.push(id);
      }
      if (children.length === 0) continue;
      if (height === 1 || (isNode && slot === BUFFER_SLOT)) unshared.push(...children);
      else await descend(children, distinct(keptPages.map(({ slots }) => slots[slot] ?? 0)), height - 1);
    }
  };
  const treesOfAll = async (roots: PageId[]): Promise<ReturnType<typeof treesOf>[]> => {
    const loaded = await pages.fetch(roots);
    return roots.map((id, index) => treesOf(id, loaded[index] ?? EMPTY_PAGE));
  };
  const [droppedTrees, keptTrees] = [await treesOfAll(dropped), await treesOfAll(kept)];
  for (const [tree, height] of [['buffers', ROOT_LEVEL] as const, ['radix', ROOT_HEIGHT] as const]) {
    const keptRoots = distinct(keptTrees.map((trees) => trees[tree]));
    const gone = distinct(droppedTrees.map((trees) => trees[tree])).filter((id) => !keptRoots.includes(id));
    await descend(gone, keptRoots, height);
  }
  return unshared;
}
