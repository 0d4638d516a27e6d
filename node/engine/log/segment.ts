import type { LRUCache } from 'lru-cache';
import * as z from 'zod';
import { codeOf } from '../../api/errors.ts';
import { countSchema, type LogAddress } from '../../api/ids.ts';
import {
  bytesOf,
  ENVELOPE_BYTES,
  damaged,
  seal,
  sealJson,
  sortable,
  toFloats,
  unseal,
  unsealJson,
} from '../../platform/format.ts';
import { type Clock, type Files, sleep } from '../../platform/platform.ts';
import { lastAtMost } from '../../platform/search.ts';
import type { Mappings } from '../map/mappings.ts';
import { BLOCK_BYTES, SEALED_BLOCK_BYTES } from './entry.ts';

/*
 * These two kinds of file start with a sealed JSON header, padded to 128 bytes.
 *
 *   START.log            entries, end to end, from the address START; zeros may follow
 *   START-END-N.pack     the blocks of [START, END) that were live at the Nth rewrite: the header, their
 *                        addresses as a sealed array of f64, and from the next multiple of 4096 the blocks
 */
export const HEADER_BYTES = 128;

const packHeaderSchema = z.object({
  segment: z.literal('pack'),
  blocks: countSchema.max(2 ** 21),
  blockBytes: z.literal([BLOCK_BYTES, SEALED_BLOCK_BYTES]),
});

/** The addresses of packs, by path, and pages of the indexes of sorted packs, by number. */
export type PackIndexes = LRUCache<string | number, Float64Array | Mappings>;

export const UNFINISHED_SUFFIX = '.new';

function header(fields: object): Buffer {
  return Buffer.concat([sealJson(fields)], HEADER_BYTES);
}

export abstract class SegmentFile {
  readonly path: string;
  /** Reads under way. The file outlives its place in the store until they end. */
  readers = 0;
  #finalBytes: number | undefined;

  constructor(
    protected readonly files: Files,
    directory: string,
    readonly name: string,
  ) {
    this.path = `${directory}/${name}`;
  }

  async size(): Promise<number> {
    this.#finalBytes = undefined;
    try {
      return await this.files.size(this.path);
    } catch (error) {
      if (codeOf(error) === 'ENOENT') return HEADER_BYTES;
      throw error;
    }
  }

  /** As `size`, for a file that has not changed since that was last asked, or since it was finished. */
  async finalSize(): Promise<number> {
    return (this.#finalBytes ??= await this.size());
  }

  async remove(clock: Clock): Promise<void> {
    while (this.readers > 0) await sleep(clock, 1);
    await this.files.remove(this.path);
  }

  protected async readPart(position: number, length: number): Promise<Buffer> {
    const bytes = Buffer.alloc(length);
    await this.files.read(this.path, bytes, position);
    return bytes;
  }

  /** Has `write` make the file under another name, so that it is there whole or not at all. */
  protected async writeWhole(write: (unfinished: string) => Promise<void>): Promise<void> {
    const unfinished = this.path + UNFINISHED_SUFFIX;
    try {
      await write(unfinished);
      await this.files.sync(unfinished);
      await this.files.rename(unfinished, this.path);
    } catch (error) {
      await this.files.remove(unfinished);
      throw error;
    }
  }
}

export class LogSegment extends SegmentFile {
  /** The file is known to reach this address, with entries or with zeros. */
  #filledTo: LogAddress = 0;

  constructor(
    files: Files,
    directory: string,
    readonly start: LogAddress,
  ) {
    super(files, directory, `${sortable(start)}.log`);
  }

  create(): void {
    this.files.write(this.path, header({ segment: 'log', start: this.start }), 0);
  }

  /** Entries check themselves, so a damaged header does no harm. A newer one is refused. */
  async checkFormat(): Promise<void> {
    try {
      unseal(await this.readPart(0, HEADER_BYTES), this.path);
    } catch (error) {
      if (codeOf(error) === 'newer-format') throw error;
    }
  }

  /** Extends the file with zeros beyond `end`, where its entries end, unless enough are left. */
  pad(end: LogAddress, bytes: number): void {
    if (this.#filledTo - end > bytes / 4) return;
    const from = Math.max(end, this.#filledTo);
    this.files.write(this.path, Buffer.alloc(bytes), this.positionOf(from));
    this.#filledTo = from + bytes;
  }

  positionOf(address: LogAddress): number {
    return HEADER_BYTES + address - this.start;
  }

  async read(address: LogAddress, into: Buffer): Promise<number> {
    return this.files.read(this.path, into, this.positionOf(address));
  }

  readCached(address: LogAddress, into: Buffer): number {
    return this.files.readCached(this.path, into, this.positionOf(address));
  }

  async patch(address: LogAddress, bytes: Buffer): Promise<void> {
    this.files.write(this.path, bytes, this.positionOf(address));
    await this.files.sync(this.path);
  }
}

function packDataStart(blocks: number): number {
  return Math.ceil((HEADER_BYTES + ENVELOPE_BYTES + blocks * 8) / BLOCK_BYTES) * BLOCK_BYTES;
}

/** Where a pack has the blocks from `address` on, and the part of `into` that they fill. */
function placeOf(
  addresses: Float64Array,
  blockBytes: number,
  address: LogAddress,
  into: Buffer,
): { position: number; into: Buffer } | undefined {
  const first = lastAtMost(addresses.length, (index) => addresses[index], address);
  let count = 0;
  while (count * blockBytes < into.length && addresses[first + count] === address + count * blockBytes) count++;
  if (count === 0) return undefined;
  return {
    position: packDataStart(addresses.length) + first * blockBytes,
    into: into.subarray(0, count * blockBytes),
  };
}

export class Pack extends SegmentFile {
  /** Zero until the header has been read. */
  #blockBytes = 0;

  constructor(
    files: Files,
    private readonly indexes: PackIndexes,
    directory: string,
    readonly start: LogAddress,
    readonly end: LogAddress,
    readonly rewrite: number,
  ) {
    super(files, directory, `${sortable(start)}-${sortable(end)}-${rewrite}.pack`);
  }

  /** Writes the file whole or not at all. The caller syncs the directory. */
  async create(addresses: Float64Array, blocks: AsyncIterable<Buffer> | Buffer[]): Promise<void> {
    await this.writeWhole(async (unfinished) => {
      this.files.write(unfinished, seal(bytesOf(addresses)), HEADER_BYTES);
      let position = packDataStart(addresses.length);
      for await (const piece of blocks) {
        this.files.write(unfinished, piece, position);
        position += piece.length;
      }
      const blockBytes = (position - packDataStart(addresses.length)) / addresses.length;
      this.files.write(unfinished, header({ segment: 'pack', blocks: addresses.length, blockBytes }), 0);
    });
    this.indexes.delete(this.path);
  }

  /** Reads whole blocks of consecutive addresses, and stops at the first that the pack lacks. */
  async read(address: LogAddress, into: Buffer): Promise<number> {
    const addresses = this.#cachedIndex() ?? (await this.#loadIndex());
    const place = placeOf(addresses, this.#blockBytes, address, into);
    return place ? this.files.read(this.path, place.into, place.position) : 0;
  }

  readCached(address: LogAddress, into: Buffer): number {
    const addresses = this.#cachedIndex();
    const place = addresses && placeOf(addresses, this.#blockBytes, address, into);
    return place ? this.files.readCached(this.path, place.into, place.position) : 0;
  }

  async patch(address: LogAddress, block: Buffer): Promise<void> {
    const addresses = await this.#loadIndex();
    const index = addresses.indexOf(address);
    if (index < 0 || block.length !== this.#blockBytes) throw damaged(`${this.path} has no place for ${address}.`);
    this.files.write(this.path, block, packDataStart(addresses.length) + index * block.length);
    await this.files.sync(this.path);
  }

  #cachedIndex(): Float64Array | undefined {
    const cached = this.#blockBytes > 0 ? this.indexes.get(this.path) : undefined;
    return cached instanceof Float64Array ? cached : undefined;
  }

  async #loadIndex(): Promise<Float64Array> {
    const { blocks, blockBytes } = unsealJson(packHeaderSchema, await this.readPart(0, HEADER_BYTES), this.path);
    const sealed = await this.readPart(HEADER_BYTES, ENVELOPE_BYTES + blocks * 8);
    const addresses = toFloats(unseal(sealed, `The index of ${this.path}`));
    this.#blockBytes = blockBytes;
    this.indexes.set(this.path, addresses);
    return addresses;
  }
}

export type Segment = LogSegment | Pack;

export function segmentNamed(files: Files, indexes: PackIndexes, directory: string, name: string): Segment | undefined {
  const [, start, end, rewrite] = /^([0-9a-f]{14})(?:\.log|-([0-9a-f]{14})-(\d+)\.pack)$/.exec(name) ?? [];
  if (start === undefined) return undefined;
  if (end === undefined) return new LogSegment(files, directory, parseInt(start, 16));
  return new Pack(files, indexes, directory, parseInt(start, 16), parseInt(end, 16), Number(rewrite));
}
