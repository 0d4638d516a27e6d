// Finds what a map has for some neighbouring blocks.
import type { Changes } from './changes.ts';
import type { Mappings } from './mappings.ts';
import {
  BUFFER_SLOT,
  childBlocks,
  FANOUT,
  INNER_SLOTS,
  LEAF_BLOCKS,
  type Page,
  type PageId,
  RADIX_SLOT,
  ROOT_LEVEL,
} from './page.ts';

const UNKNOWN = -1;

/** Some blocks from `first` on. It is asked of the newest part of the map first, and each block takes the first answer. */
export class Lookup {
  readonly numbers: number[] = [];
  readonly addresses: number[] = [];
  readonly checksums: number[] = [];
  #unknown: number;

  constructor(
    private readonly first: number,
    count: number,
  ) {
    for (let index = 0; index < count; index++) {
      this.numbers.push(first + index);
      this.addresses.push(UNKNOWN);
      this.checksums.push(0);
    }
    this.#unknown = count;
  }

  inChanges(changes: Changes | undefined): void {
    if (!changes || changes.isEmpty) return;
    const { first } = this;
    const end = first + this.numbers.length;
    changes.visit(first, end, (mappings, from) => this.#inMappings(mappings, from, end));
    if (changes.cleared.length === 0) return;
    for (const run of changes.clearedWithin(first, end)) {
      for (let block = Math.max(first, run.first); block < Math.min(end, run.end); block++) this.#take(block, 0, 0);
    }
  }

  /** Gives the pages that it needs next and `pageOf` does not have. It can be called again once they are there. */
  inPages(root: PageId, pageOf: (id: PageId) => Page | undefined): PageId[] {
    const missing: PageId[] = [];
    const end = this.first + this.numbers.length;
    for (let first = this.first, to: number; first < end && this.#unknown > 0; first = to) {
      to = Math.min(end, first - (first % LEAF_BLOCKS) + LEAF_BLOCKS);
      const id = this.#inOneLeaf(root, first, to, pageOf);
      if (id !== 0 && id !== missing.at(-1)) missing.push(id);
    }
    return missing;
  }

  #inOneLeaf(root: PageId, first: number, end: number, pageOf: (id: PageId) => Page | undefined): PageId {
    let page = root === 0 ? undefined : pageOf(root);
    if (root !== 0 && !page) return root;
    let id = page?.kind === 'node' ? (page.slots[RADIX_SLOT] ?? 0) : root;
    for (let level = ROOT_LEVEL; page?.kind === 'node'; level--) {
      const bufferId = page.slots[BUFFER_SLOT] ?? 0;
      const buffer = bufferId === 0 ? undefined : pageOf(bufferId);
      if (buffer) this.#inMappings(buffer.mappings, buffer.mappings.indexOf(first), end);
      else if (bufferId !== 0) return bufferId;
      if (this.#unknown === 0) return 0;
      const child: PageId = page.slots[Math.floor(first / childBlocks(level)) % FANOUT] ?? 0;
      page = child === 0 ? undefined : pageOf(child);
      if (child !== 0 && !page) return child;
    }
    if (page?.kind === 'buffer') this.#inMappings(page.mappings, page.mappings.indexOf(first), end);
    if (this.#unknown === 0) return 0;

    for (let level = ROOT_LEVEL - 1; level >= 0 && id !== 0; level -= 2) {
      const inner = pageOf(id);
      if (!inner) return id;
      id = inner.slots[Math.floor(first / childBlocks(level)) % INNER_SLOTS] ?? 0;
    }
    const leaf = id === 0 ? undefined : pageOf(id);
    if (id !== 0 && !leaf) return id;
    for (let block = first, slot = first % LEAF_BLOCKS; block < end; block++, slot++)
      this.#take(block, leaf?.slots[slot] ?? 0, leaf?.checksums[slot] ?? 0);
    return 0;
  }

  #inMappings(mappings: Mappings, from: number, end: number): void {
    for (let index = from; index < mappings.length && mappings.block(index) < end; index++)
      this.#take(mappings.block(index), mappings.address(index), mappings.checksum(index));
  }

  #take(block: number, address: number, checksum: number): void {
    const index = block - this.first;
    if (this.addresses[index] !== UNKNOWN) return;
    this.addresses[index] = address;
    this.checksums[index] = checksum;
    this.#unknown--;
  }
}
