import { bytesOf, damaged } from '../../platform/format.ts';
import { Mappings, NO_MAPPINGS } from './mappings.ts';

/** Unique on its host, and never used again once stored. 0 stands for a subtree with nothing in it. */
export type PageId = number;

/*
 * A map covers 2^38 blocks, or 1 PiB, with two trees of fixed depth. Little-endian.
 *
 * The radix tree has three levels of inner pages over its leaves:
 *
 *   inner    1024 f64: page IDs
 *   leaf     256 f64: log addresses, 0 for a hole; then 256 u32: the blocks' CRC-32
 *
 * The buffer tree has five levels of nodes over buffers. It holds the changes that have not yet been worth rewriting a
 * leaf for. A mapping in a buffer overrides those in the buffers below it, and in the radix tree.
 *
 *   node     34 f64: the page IDs of 32 children, of its buffer, and in the root that of the radix tree
 *   buffer   mappings, ascending by block: see mappings.ts
 *
 * Each level divides its range by 32, so an inner page spans two levels. A map with no buffers is its radix tree alone,
 * and that is all that format 1 has. A clone keeps bitmaps in the checksums of holes: see clone/own-blocks.ts.
 */
export const LEAF_BLOCKS = 256;
export const LEAF_BYTES = LEAF_BLOCKS * 12;
export const FANOUT = 32;
export const INNER_SLOTS = FANOUT ** 2;
export const BUFFER_SLOT = FANOUT;
export const RADIX_SLOT = FANOUT + 1;
/** The level of the root. Level 0 is the buffers that lie directly over leaves. */
export const ROOT_LEVEL = 5;
export const ROOT_HEIGHT = 3;

const CHILD_BLOCKS = Array.from({ length: ROOT_LEVEL + 1 }, (_, level) => LEAF_BLOCKS * FANOUT ** level);
const BYTES = { leaf: LEAF_BYTES, inner: INNER_SLOTS * 8, node: (RADIX_SLOT + 1) * 8 };
const NO_SLOTS = new Float64Array(0);
const NO_CHECKSUMS = new Uint32Array(0);

/** How many blocks lie under each of the 32 children at this level. */
export function childBlocks(level: number): number {
  return CHILD_BLOCKS[level] ?? 0;
}

/** Whether an inner page has just the range of a node at this level. Otherwise 32 of its slots do. */
export function hasInnerPage(level: number): boolean {
  return level % 2 === 1;
}

export function isZeros(slots: Float64Array | Uint32Array): boolean {
  for (let index = 0; index < slots.length; index++) if (slots[index] !== 0) return false;
  return true;
}

export class Page {
  private constructor(
    readonly kind: keyof typeof BYTES | 'buffer',
    readonly slots: Float64Array,
    readonly checksums: Uint32Array,
    readonly mappings: Mappings,
  ) {}

  /** A copy of `content`, or an empty page. */
  static of(kind: Page['kind'], content?: Buffer): Page {
    if (kind === 'buffer')
      return new Page(kind, NO_SLOTS, NO_CHECKSUMS, content ? Mappings.from(content) : NO_MAPPINGS);
    const memory = new ArrayBuffer(BYTES[kind]);
    if (content && content.length !== memory.byteLength) throw damaged('A page of the map has the wrong size.');
    if (content) new Uint8Array(memory).set(content);
    if (kind !== 'leaf') return new Page(kind, new Float64Array(memory), NO_CHECKSUMS, NO_MAPPINGS);
    const checksums = new Uint32Array(memory, LEAF_BLOCKS * 8);
    return new Page(kind, new Float64Array(memory, 0, LEAF_BLOCKS), checksums, NO_MAPPINGS);
  }

  get bytes(): Buffer {
    return this.kind === 'buffer' ? this.mappings.bytes : bytesOf(new Uint32Array(this.slots.buffer));
  }

  get byteLength(): number {
    return this.kind === 'buffer' ? this.mappings.bytes.length : BYTES[this.kind];
  }

  get isEmpty(): boolean {
    return this.mappings.length === 0 && isZeros(this.slots) && isZeros(this.checksums);
  }

  /** For a leaf that starts at block `first`. */
  apply(first: number, mappings: Mappings): void {
    for (let index = 0; index < mappings.length; index++) {
      const slot = mappings.block(index) - first;
      this.slots[slot] = mappings.address(index);
      this.checksums[slot] = mappings.checksum(index);
    }
  }
}

/** What the ID 0 stands for, of whatever kind. */
export const EMPTY_PAGE = Page.of('inner');

export interface PageSource {
  /** It may stall the event loop. */
  page(id: PageId): Page;
  fetch(ids: PageId[]): Promise<Page[]>;
}

/** One version of a map. */
export interface PageTree {
  pages: PageSource;
  root: PageId;
}

/** The roots of a map's two trees, given its root. */
export function treesOf(id: PageId, root: Page): { buffers: PageId; radix: PageId } {
  return root.kind === 'node' ? { buffers: id, radix: root.slots[RADIX_SLOT] ?? 0 } : { buffers: 0, radix: id };
}

/** `source`, and some pages that it does not have yet. */
export function withPages(source: PageSource, added: ReadonlyMap<PageId, Page>): PageSource {
  return {
    page: (id) => added.get(id) ?? source.page(id),
    fetch: async (ids) => {
      const others = await source.fetch(ids.map((id) => (added.has(id) ? 0 : id)));
      return ids.map((id, index) => added.get(id) ?? others[index] ?? EMPTY_PAGE);
    },
  };
}

/** All that a map says of 256 blocks, as streams and the store carry it, with the number of the first. */
export interface Leaf {
  first: number;
  page: Page;
}
