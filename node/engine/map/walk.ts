// Compares block maps by walking only the pages that they do not share.
import type { LogAddress } from '../../api/ids.ts';
import { type Clock, nextTurn } from '../../platform/platform.ts';
import { Mappings, NO_MAPPINGS, overlay } from './mappings.ts';
import {
  BUFFER_SLOT,
  childBlocks,
  EMPTY_PAGE,
  FANOUT,
  hasInnerPage,
  LEAF_BLOCKS,
  Page,
  type PageId,
  type PageSource,
  type PageTree,
  ROOT_LEVEL,
  treesOf,
} from './page.ts';

const STEPS_PER_TURN = 16;
/** The lowest buffers whose leaves are asked for together. On a busy host each request waits for a turn of its own. */
const BUFFERS_AT_ONCE = 8;

export interface WalkOptions {
  /** The blocks to look at. */
  first?: number;
  end?: number;
  /** From this address on the two maps have different logs, so that equal addresses mean nothing. */
  fork?: LogAddress;
  /** Allows some blocks that do not differ, where it would take more pages to tell. */
  isRough?: boolean;
}

/** A walk asks for its pages, so that whoever drives it decides whether to wait for them. */
interface PageRequest {
  pages: PageSource;
  ids: PageId[];
}

type Steps<Result = void> = Generator<Mappings | PageRequest, Result, Page[]>;

/** What one map has for a range. */
interface Side {
  pages: PageSource;
  /** The children in the buffer tree, and the slots of the radix tree. */
  children: Float64Array;
  radix: Float64Array;
  /** Of this node's buffer, and of those above it. */
  buffered: Mappings;
}

/** One child of a node, on both sides. */
interface Part {
  child: number;
  first: number;
  /** The mappings that the buffers above have for it. */
  above: Mappings;
  otherAbove: Mappings;
  /** Those tell all that differs. */
  isSettled: boolean;
  /** At level 0, its leaves. */
  leaf: PageId;
  otherLeaf: PageId;
}

const scratch = [Page.of('leaf'), Page.of('leaf')] as const;

function* load(pages: PageSource, ids: PageId[]): Steps<Page[]> {
  return ids.some((id) => id !== 0) ? yield { pages, ids } : [];
}

/** `radix` is an inner page, or the part of one that is loaded already. */
function* open(pages: PageSource, id: PageId, radix: PageId | Float64Array, above: Mappings): Steps<Side> {
  const [node = EMPTY_PAGE, inner = EMPTY_PAGE] = yield* load(pages, [id, typeof radix === 'number' ? radix : 0]);
  const [buffer = EMPTY_PAGE] = yield* load(pages, [node.slots[BUFFER_SLOT] ?? 0]);
  return {
    pages,
    children: node.slots,
    radix: typeof radix === 'number' ? inner.slots : radix,
    buffered: overlay(above, buffer.mappings),
  };
}

function* openRoot({ pages, root }: PageTree): Steps<Side> {
  const [page = EMPTY_PAGE] = yield* load(pages, [root]);
  const { buffers, radix } = treesOf(root, page);
  return yield* open(pages, buffers, buffers === 0 ? page.slots : radix, NO_MAPPINGS);
}

function slotsUnder({ radix }: Side, child: number): Float64Array {
  return radix.subarray(child * FANOUT, (child + 1) * FANOUT);
}

function openChild(side: Side, level: number, child: number, above: Mappings): Steps<Side> {
  const radix = hasInnerPage(level) ? slotsUnder(side, child) : (side.radix[child] ?? 0);
  return open(side.pages, side.children[child] ?? 0, radix, above);
}

/** A child at level 0, which is a buffer alone. */
function lowest(side: Side, child: number, above: Mappings, buffer = EMPTY_PAGE): Side {
  const buffered = overlay(above, buffer.mappings);
  return { pages: side.pages, children: EMPTY_PAGE.slots, radix: slotsUnder(side, child), buffered };
}

/** How the pages under one child of each side compare. */
function likenessOf(a: Side, b: Side, child: number): 'empty' | 'shared' | 'different' {
  if (a.children[child] !== b.children[child]) return 'different';
  let isEmpty = a.children[child] === 0;
  const slotsEach = a.radix.length / FANOUT;
  for (let slot = child * slotsEach; slot < (child + 1) * slotsEach; slot++) {
    if (a.radix[slot] !== b.radix[slot]) return 'different';
    isEmpty &&= a.radix[slot] === 0;
  }
  return isEmpty ? 'empty' : 'shared';
}

class Walk {
  readonly #options: Required<WalkOptions>;
  #found = new Mappings();

  constructor({ first = 0, end = Infinity, fork = Infinity, isRough = false }: WalkOptions) {
    this.#options = { first, end, fork, isRough };
  }

  *run(tree: PageTree, other: PageTree = { pages: tree.pages, root: 0 }): Steps {
    if (tree.root === other.root) return;
    yield* this.#descend(yield* openRoot(tree), yield* openRoot(other), ROOT_LEVEL, 0);
  }

  *#descend(a: Side, b: Side, level: number, first: number): Steps {
    const parts = this.#partsOf(a, b, level, first);
    while (level === 1 && parts.length > 0) {
      yield* this.#compareLowest(a, b, parts.splice(0, BUFFERS_AT_ONCE));
      if (this.#found.length >= childBlocks(1)) yield* this.#flush();
    }
    for (const { child, first: start, above, otherAbove, isSettled } of parts) {
      if (isSettled) {
        this.#compareMappings(above, otherAbove);
        continue;
      }
      yield* this.#flush();
      const side = yield* openChild(a, level, child, above);
      yield* this.#descend(side, yield* openChild(b, level, child, otherAbove), level - 1, start);
    }
    yield* this.#flush();
  }

  /** For children of a node at level 1. */
  *#compareLowest(a: Side, b: Side, children: Part[]): Steps {
    const buffersOf = (side: Side): Steps<Page[]> =>
      load(
        side.pages,
        children.map(({ child, isSettled }) => (isSettled ? 0 : (side.children[child] ?? 0))),
      );
    const [ourBuffers, theirBuffers] = [yield* buffersOf(a), yield* buffersOf(b)];
    const parts = children.flatMap((part, index) => {
      if (part.isSettled) return [part];
      const side = lowest(a, part.child, part.above, ourBuffers[index]);
      return this.#partsOf(side, lowest(b, part.child, part.otherAbove, theirBuffers[index]), 0, part.first);
    });
    const ours = yield* load(
      a.pages,
      parts.map(({ leaf }) => leaf),
    );
    const theirs = yield* load(
      b.pages,
      parts.map(({ otherLeaf }) => otherLeaf),
    );
    for (const [index, { first, above, otherAbove, isSettled }] of parts.entries()) {
      if (isSettled) this.#compareMappings(above, otherAbove);
      else {
        const leaf = filled(scratch[0], first, ours[index], above);
        this.#compareLeaves(first, leaf, filled(scratch[1], first, theirs[index], otherAbove));
      }
    }
  }

  /** The children in the walk's range, but for those that plainly do not differ. */
  #partsOf(a: Side, b: Side, level: number, start: number): Part[] {
    const width = childBlocks(level);
    const parts: Part[] = [];
    for (let child = Math.max(0, Math.floor((this.#options.first - start) / width)); child < FANOUT; child++) {
      const first = start + child * width;
      if (first >= this.#options.end) break;
      const [above, otherAbove] = [a.buffered.within(first, first + width), b.buffered.within(first, first + width)];
      const isSettled = this.#settles(a, b, child, above, otherAbove);
      if (isSettled && above.length + otherAbove.length === 0) continue;
      const hasLeaves = level === 0 && !isSettled;
      const [leaf = 0, otherLeaf = 0] = hasLeaves ? [a.radix[child], b.radix[child]] : [];
      parts.push({ child, first, above, otherAbove, isSettled, leaf, otherLeaf });
    }
    return parts;
  }

  /** Whether the mappings above a child tell all that differs there. */
  #settles(a: Side, b: Side, child: number, above: Mappings, otherAbove: Mappings): boolean {
    const likeness = likenessOf(a, b, child);
    if (likeness !== 'shared') return likeness === 'empty';
    if (above.length !== otherAbove.length && !this.#options.isRough) return false;
    for (let index = 0, ours = 0; index < otherAbove.length; index++) {
      const block = otherAbove.block(index);
      while (ours < above.length && above.block(ours) < block) ours++;
      if (ours === above.length || above.block(ours) !== block) return false;
    }
    return true;
  }

  #compareMappings(ours: Mappings, theirs: Mappings): void {
    for (let inOurs = 0, inTheirs = 0; inOurs < ours.length || inTheirs < theirs.length;) {
      const ourBlock = inOurs < ours.length ? ours.block(inOurs) : Infinity;
      const theirBlock = inTheirs < theirs.length ? theirs.block(inTheirs) : Infinity;
      const [isOurs, isTheirs] = [ourBlock <= theirBlock, theirBlock <= ourBlock];
      // A hole of ours alone may hide what a shared page has.
      if (isOurs && !isTheirs && this.#options.isRough) this.#found.pushFrom(ours, inOurs);
      else {
        this.#compare(
          Math.min(ourBlock, theirBlock),
          isOurs ? ours.address(inOurs) : 0,
          isOurs ? ours.checksum(inOurs) : 0,
          isTheirs ? theirs.address(inTheirs) : 0,
          isTheirs ? theirs.checksum(inTheirs) : 0,
        );
      }
      if (isOurs) inOurs++;
      if (isTheirs) inTheirs++;
    }
  }

  #compareLeaves(first: number, { slots, checksums }: Page, other: Page): void {
    for (let slot = 0; slot < LEAF_BLOCKS; slot++) {
      this.#compare(
        first + slot,
        slots[slot] ?? 0,
        checksums[slot] ?? 0,
        other.slots[slot] ?? 0,
        other.checksums[slot] ?? 0,
      );
    }
  }

  #compare(
    block: number,
    address: LogAddress,
    checksum: number,
    otherAddress: LogAddress,
    otherChecksum: number,
  ): void {
    const isSame = address === otherAddress && checksum === otherChecksum && address < this.#options.fork;
    if (!isSame) this.#found.push(block, address, checksum);
  }

  *#flush(): Steps {
    if (this.#found.length === 0) return;
    const found = this.#found.within(this.#options.first, this.#options.end);
    this.#found = new Mappings();
    if (found.length > 0) yield found;
  }
}

/** Makes `into` a copy of the leaf, with these mappings over it. */
function filled(into: Page, first: number, leaf: Page | undefined, above: Mappings): Page {
  const isThere = leaf !== undefined && leaf !== EMPTY_PAGE;
  if (isThere && above.length === 0) return leaf;
  if (isThere) {
    into.slots.set(leaf.slots);
    into.checksums.set(leaf.checksums);
  } else {
    into.slots.fill(0);
    into.checksums.fill(0);
  }
  into.apply(first, above);
  return into;
}

/**
 * What `tree` has for the blocks where it differs from `other`, ascending, and with address 0 for holes. Without `other`
 * that is all of its blocks. No leaf's blocks are split between two pieces. It lets the event loop run.
 */
export async function* differences(
  clock: Clock,
  tree: PageTree,
  other: PageTree | undefined,
  options: WalkOptions = {},
): AsyncGenerator<Mappings> {
  const steps = new Walk(options).run(tree, other);
  for (let step = steps.next(), count = 1; !step.done; count++) {
    if (step.value instanceof Mappings) yield step.value;
    if (count % STEPS_PER_TURN === 0) await nextTurn(clock);
    step = steps.next(step.value instanceof Mappings ? [] : await step.value.pages.fetch(step.value.ids));
  }
}

/** All that `tree` has for the blocks of [first, end), without a pause. */
export function* mappingsOf(tree: PageTree, first: number, end: number): Generator<Mappings> {
  const steps = new Walk({ first, end }).run(tree);
  for (let step = steps.next(); !step.done;) {
    const { value } = step;
    if (value instanceof Mappings) yield value;
    step = steps.next(value instanceof Mappings ? [] : value.ids.map((id) => value.pages.page(id)));
  }
}
