import * as z from 'zod';
import { countSchema, type LogAddress } from '../../api/ids.ts';
import { damaged, ENVELOPE_BYTES, seal, sealJson, sortable, unseal, unsealJson } from '../../platform/format.ts';
import type { Files } from '../../platform/platform.ts';
import type { BlockList } from '../block-list.ts';
import { MAPPING_BYTES, Mappings } from '../map/mappings.ts';
import { LEAF_BLOCKS } from '../map/page.ts';
import { BLOCK_BYTES, SEALED_BLOCK_BYTES } from './entry.ts';
import { type PackIndexes, SegmentFile } from './segment.ts';

/*
 * FIRST-BELOW-N.sorted has the blocks of one band of the disk, from block FIRST on, that had addresses below BELOW and
 * were live at its Nth rewrite. It starts with a sealed JSON header, padded to 512 bytes, that counts the blocks of each
 * 256 block numbers. Each such count has a sealed page of mappings, by block and then by address, with the block's
 * place in the file where a checksum would be. The blocks follow from the next multiple of 4096.
 */
export const SORTED_FORMAT = 2;
const HEADER_BYTES = 512;
const MAX_PAGES = 32;

const headerSchema = z.object({
  segment: z.literal('sorted'),
  blockBytes: z.literal([BLOCK_BYTES, SEALED_BLOCK_BYTES]),
  counts: z.array(countSchema.max(2 ** 22)).max(MAX_PAGES),
});

interface Layout {
  blockBytes: number;
  /** Where each page of the index starts, and where the last ends. */
  pageStarts: number[];
  dataStart: number;
}

function layoutOf({ blockBytes, counts }: z.infer<typeof headerSchema>): Layout {
  let position = HEADER_BYTES;
  const pageStarts = [position, ...counts.map((count) => (position += ENVELOPE_BYTES + count * MAPPING_BYTES))];
  return { blockBytes, pageStarts, dataStart: Math.ceil(position / BLOCK_BYTES) * BLOCK_BYTES };
}

let packsMade = 0;

/** Neighbouring blocks of a disk, side by side again. */
export class SortedPack extends SegmentFile {
  /** Names are used again once a replica has been rebuilt, so they cannot be the keys of cached pages. */
  readonly #firstKey = MAX_PAGES * packsMade++;
  #layout: Layout | undefined;
  readonly #loading = new Map<number, Promise<Mappings>>();

  constructor(
    files: Files,
    private readonly indexes: PackIndexes,
    directory: string,
    readonly first: number,
    readonly below: LogAddress,
    readonly rewrite: number,
  ) {
    super(files, directory, `${sortable(first)}-${sortable(below)}-${rewrite}.sorted`);
  }

  static named(files: Files, indexes: PackIndexes, directory: string, name: string): SortedPack | undefined {
    const [, first, below, rewrite] = /^([0-9a-f]{14})-([0-9a-f]{14})-(\d+)\.sorted$/.exec(name) ?? [];
    if (first === undefined || below === undefined) return undefined;
    return new SortedPack(files, indexes, directory, parseInt(first, 16), parseInt(below, 16), Number(rewrite));
  }

  /**
   * Writes the file whole or not at all. `mappings` go by block and then by address, and `read` gives the blocks of any.
   * The newest version of each block comes first, so that older ones do not lie between neighbours.
   */
  async create(mappings: Mappings, blockBytes: number, read: (some: Mappings) => AsyncIterable<Buffer>): Promise<void> {
    const isNewest = (index: number): boolean =>
      index + 1 === mappings.length || mappings.block(index + 1) !== mappings.block(index);
    const [newest, older] = [mappings.filter(isNewest), mappings.filter((index) => !isNewest(index))];
    const places = Mappings.withRoomFor(mappings.length);
    for (let index = 0, nextNewest = 0, nextOlder = newest.length; index < mappings.length; index++)
      places.push(mappings.block(index), mappings.address(index), isNewest(index) ? nextNewest++ : nextOlder++);
    const pages = Array.from({ length: this.#pageOf(places.block(places.length - 1)) + 1 }, (_, page) =>
      places.within(this.first + page * LEAF_BLOCKS, this.first + (page + 1) * LEAF_BLOCKS),
    );
    const header = { segment: 'sorted' as const, blockBytes, counts: pages.map(({ length }) => length) };
    await this.writeWhole(async (unfinished) => {
      const start = Buffer.concat([sealJson(header, SORTED_FORMAT)], HEADER_BYTES);
      this.files.write(unfinished, Buffer.concat([start, ...pages.map(({ bytes }) => seal(bytes, SORTED_FORMAT))]), 0);
      let position = layoutOf(header).dataStart;
      for (const some of [newest, older]) {
        for await (const piece of read(some)) {
          this.files.write(unfinished, piece, position);
          position += piece.length;
        }
      }
    });
  }

  /** Puts the list's blocks at these indexes in their places in `into`, which is for the whole list. Says whether it had them all. */
  async read(list: BlockList, indexes: number[], into: Buffer): Promise<boolean> {
    const layout = (this.#layout ??= await this.#loadLayout());
    const wanted = [...new Set(indexes.map((index) => this.#pageOf(list.numbers[index] ?? 0)))];
    const pages = new Map(
      await Promise.all(wanted.map(async (page) => [page, await this.#page(layout, page)] as const)),
    );
    const reads: Promise<boolean>[] = [];
    const read = async (position: number, run: Buffer): Promise<boolean> =>
      (await this.files.read(this.path, run, position)) === run.length;
    const start = (position: number, run: Buffer): boolean => reads.push(read(position, run)) > 0;
    const hasAll = this.#readRuns(layout, (page) => pages.get(page), list, indexes, into, start);
    await Promise.allSettled(reads);
    return (await Promise.all(reads)).every(Boolean) && hasAll;
  }

  /** As `read`, as far as that can be done at once. */
  readCached(list: BlockList, indexes: number[], into: Buffer): boolean {
    const read = (position: number, run: Buffer): boolean =>
      this.files.readCached(this.path, run, position) === run.length;
    const layout = this.#layout;
    return !!layout && this.#readRuns(layout, (page) => this.#cachedPage(page), list, indexes, into, read);
  }

  async patch(address: LogAddress, block: Buffer, number: number): Promise<void> {
    const layout = await this.#loadLayout();
    const place = placeIn(await this.#loadPage(layout, this.#pageOf(number)), number, address);
    if (place < 0 || block.length !== layout.blockBytes) throw damaged(`${this.path} has no place for ${address}.`);
    this.files.write(this.path, block, layout.dataStart + place * block.length);
    await this.files.sync(this.path);
  }

  /** One `read` for each run of blocks that are neighbours both in the list and here. Says whether it had them all. */
  #readRuns(
    { blockBytes, dataStart }: Layout,
    pageAt: (page: number) => Mappings | undefined,
    { numbers, addresses }: BlockList,
    indexes: number[],
    into: Buffer,
    read: (position: number, run: Buffer) => boolean,
  ): boolean {
    let [pageNumber, page]: [number, Mappings | undefined] = [-1, undefined];
    const places = indexes.map((index) => {
      const number = numbers[index] ?? 0;
      if (this.#pageOf(number) !== pageNumber) page = pageAt((pageNumber = this.#pageOf(number)));
      return page ? placeIn(page, number, addresses[index] ?? 0) : -1;
    });
    let hasAll = true;
    for (let from = 0, to = 1; from < places.length; from = to++) {
      const [place = -1, index = 0] = [places[from], indexes[from]];
      hasAll &&= place >= 0;
      if (place < 0) continue;
      while (places[to] === place + to - from && indexes[to] === index + to - from) to++;
      const run = into.subarray(index * blockBytes, (index + to - from) * blockBytes);
      if (!read(dataStart + place * blockBytes, run)) return false;
    }
    return hasAll;
  }

  #pageOf(number: number): number {
    return Math.floor((number - this.first) / LEAF_BLOCKS);
  }

  #cachedPage(page: number): Mappings | undefined {
    const cached = this.indexes.get(this.#firstKey + page);
    return cached instanceof Mappings ? cached : undefined;
  }

  async #page(layout: Layout, page: number): Promise<Mappings> {
    const cached = this.#cachedPage(page);
    if (cached) return cached;
    const loading = this.#loading.get(page) ?? this.#loadPage(layout, page).finally(() => this.#loading.delete(page));
    this.#loading.set(page, loading);
    return loading;
  }

  async #loadLayout(): Promise<Layout> {
    return layoutOf(unsealJson(headerSchema, await this.readPart(0, HEADER_BYTES), this.path));
  }

  async #loadPage({ pageStarts }: Layout, page: number): Promise<Mappings> {
    const [start, end] = [pageStarts[page], pageStarts[page + 1]];
    if (start === undefined || end === undefined) return new Mappings();
    const mappings = Mappings.from(unseal(await this.readPart(start, end - start), `The index of ${this.path}`));
    this.indexes.set(this.#firstKey + page, mappings);
    return mappings;
  }
}

function placeIn(page: Mappings, number: number, address: LogAddress): number {
  for (let index = page.indexOf(number); index < page.length && page.block(index) === number; index++) {
    if (page.address(index) === address) return page.checksum(index);
  }
  return -1;
}
