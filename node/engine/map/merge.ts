// Makes the pages of a new root, from a stored one and the changes since.
import { nextTurn } from '../../platform/platform.ts';
import type { Changes } from './changes.ts';
import { Mappings, NO_MAPPINGS, overlay } from './mappings.ts';
import {
  BUFFER_SLOT,
  childBlocks,
  EMPTY_PAGE,
  FANOUT,
  hasInnerPage,
  isZeros,
  LEAF_BLOCKS,
  Page,
  type PageId,
  RADIX_SLOT,
  ROOT_LEVEL,
  treesOf,
} from './page.ts';
import type { PageStore } from './page-store.ts';
import type { Run } from './runs.ts';

/** The buffers over leaves are the most numerous, so they are the smallest. */
const LOWEST_BUFFER_SHARE = 1 / 4;
const BYTES_PER_TURN = 512 * 1024;

/** A root whose new pages are not stored yet. */
export interface MergedMap {
  root: PageId;
  pages: ReadonlyMap<PageId, Page>;
  /** Only older versions still read these. */
  replaced: PageId[];
}

/** A child that changes, and the mappings that go down to it. */
interface Descent {
  child: number;
  first: number;
  mappings: Mappings;
  cleared: Run[];
}

class Merge {
  readonly pages = new Map<PageId, Page>();
  readonly replaced: PageId[] = [];
  readonly #capacity: number;
  #bytesInTurn = 0;

  constructor(
    private readonly store: PageStore,
    private readonly changes: Changes,
  ) {
    this.#capacity = store.cache.bufferMappings;
  }

  async run(root: PageId): Promise<PageId> {
    const { buffers, radix } = treesOf(root, await this.#fetch(root));
    const [oldNode, oldInner] = [await this.#fetch(buffers), await this.#fetch(radix)];
    const [node, inner] = [copyOf('node', oldNode), copyOf('inner', oldInner)];
    await this.#intoNode(
      ROOT_LEVEL,
      0,
      node.slots,
      inner.slots,
      this.changes.within(0, Infinity),
      this.changes.cleared,
    );
    const newRadix = this.#replace(radix, oldInner, inner);
    node.slots[RADIX_SLOT] = 0;
    if (!node.isEmpty) node.slots[RADIX_SLOT] = newRadix;
    return this.#replace(buffers, oldNode, node) || newRadix;
  }

  /** Changes `node` and `radix`, which are the slots of the two trees for this range. Level 0 has only a buffer. */
  async #intoNode(
    level: number,
    first: number,
    node: Float64Array,
    radix: Float64Array,
    arriving: Mappings,
    cleared: Run[],
  ): Promise<void> {
    const bufferId = node[BUFFER_SLOT] ?? 0;
    const buffer = await this.#fetch(bufferId);
    const all = overlay(arriving, buffer.mappings.outside(cleared));
    const width = childBlocks(level);
    const slotsEach = radix.length / FANOUT;
    const children = Array.from({ length: FANOUT }, (_, child): Descent => {
      const [start, end] = [first + child * width, first + (child + 1) * width];
      const runs = cleared.length > 0 ? this.changes.clearedWithin(start, end) : [];
      const mappings = all.within(start, end);
      if (runs.length === 0 && mappings.length === 0) return { child, first: start, mappings, cleared: runs };
      const below = radix.subarray(child * slotsEach, (child + 1) * slotsEach);
      // Whole subtrees are dropped unread, so the cost of a trim does not grow with its length.
      if (runs[0] && runs[0].first <= start && runs[0].end >= end) below.fill((node[child] = 0));
      if (node[child] !== 0 || !isZeros(below)) return { child, first: start, mappings, cleared: runs };
      return { child, first: start, mappings: mappings.filter((index) => !mappings.isBlank(index)), cleared: [] };
    });

    const { staying, descents } = this.#divide(level, children);
    node[BUFFER_SLOT] = this.#replace(bufferId, buffer, Page.of('buffer', staying.bytes));
    if (level === 0) return this.#intoLeaves(radix, descents);
    const descend = (descent: Descent): Promise<void> => this.#intoChild(level - 1, node, radix, descent);
    if (level === 1) return void (await Promise.all(descents.map(descend)));
    for (const descent of descents) {
      await descend(descent);
      if (this.#bytesInTurn < BYTES_PER_TURN) continue;
      this.#bytesInTurn = 0;
      await nextTurn(this.store.cache.platform.clock);
    }
  }

  /** A buffer that overflows passes on the mappings of the children that have the most, until the rest fit. */
  #divide(level: number, children: Descent[]): { staying: Mappings; descents: Descent[] } {
    let excess = children.reduce((sum, { mappings }) => sum + mappings.length, 0);
    excess -= this.#capacity * (level === 0 ? LOWEST_BUFFER_SHARE : 1);
    const passing = new Set<Descent>();
    for (const descent of children.toSorted((a, b) => b.mappings.length - a.mappings.length)) {
      const { length } = descent.mappings;
      if (excess <= 0 && (level > 0 || length < LEAF_BLOCKS / 2)) break;
      passing.add(descent);
      excess -= length;
    }
    const staying = new Mappings();
    const descents: Descent[] = [];
    for (const descent of children) {
      if (passing.has(descent)) descents.push(descent);
      else {
        staying.append(descent.mappings);
        if (descent.cleared.length > 0) descents.push({ ...descent, mappings: NO_MAPPINGS });
      }
    }
    return { staying, descents };
  }

  /** `level` is the child's. */
  async #intoChild(level: number, parent: Float64Array, radix: Float64Array, descent: Descent): Promise<void> {
    const { child, first, mappings, cleared } = descent;
    const id = parent[child] ?? 0;
    const innerId = hasInnerPage(level) ? (radix[child] ?? 0) : 0;
    const [oldNode = EMPTY_PAGE, oldInner = EMPTY_PAGE] = await this.store.fetch([level > 0 ? id : 0, innerId]);
    const node = copyOf('node', oldNode);
    const inner = hasInnerPage(level) ? copyOf('inner', oldInner) : undefined;
    if (level === 0) node.slots[BUFFER_SLOT] = id;
    const slots = inner?.slots ?? radix.subarray(child * FANOUT, (child + 1) * FANOUT);
    await this.#intoNode(level, first, node.slots, slots, mappings, cleared);
    parent[child] = level === 0 ? (node.slots[BUFFER_SLOT] ?? 0) : this.#replace(id, oldNode, node);
    if (inner) radix[child] = this.#replace(innerId, oldInner, inner);
  }

  async #intoLeaves(radix: Float64Array, descents: Descent[]): Promise<void> {
    // A leaf that is written whole need not be read.
    const ids = descents.map(({ child, mappings }) => (mappings.length < LEAF_BLOCKS ? (radix[child] ?? 0) : 0));
    const leaves = await this.store.fetch(ids);
    for (const [index, { child, first, mappings, cleared }] of descents.entries()) {
      const old = leaves[index] ?? EMPTY_PAGE;
      const leaf = copyOf('leaf', old);
      for (const run of cleared) {
        for (const values of [leaf.slots, leaf.checksums])
          values.fill(0, Math.max(0, run.first - first), run.end - first);
      }
      leaf.apply(first, mappings);
      radix[child] = this.#replace(radix[child] ?? 0, old, leaf);
    }
  }

  async #fetch(id: PageId): Promise<Page> {
    return (await this.store.fetch([id]))[0] ?? EMPTY_PAGE;
  }

  /** Gives the ID that takes the old one's place. An equal page stays shared. */
  #replace(id: PageId, old: Page, page: Page): PageId {
    this.#bytesInTurn += page.byteLength;
    if (old !== EMPTY_PAGE && old.bytes.equals(page.bytes)) return id;
    if (id !== 0) this.replaced.push(id);
    if (page.isEmpty) return 0;
    const added = this.store.cache.allocate();
    this.pages.set(added, page);
    return added;
  }
}

function copyOf(kind: Page['kind'], page: Page): Page {
  return Page.of(kind, page === EMPTY_PAGE ? undefined : page.bytes);
}

/** The root must be held, and the changes stay as they are, until it resolves. */
export async function merge(store: PageStore, root: PageId, changes: Changes): Promise<MergedMap> {
  const job = new Merge(store, changes);
  return { root: changes.isEmpty ? root : await job.run(root), pages: job.pages, replaced: job.replaced };
}
