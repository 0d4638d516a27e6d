import type { LogAddress } from '../../api/ids.ts';
import type { Run } from './runs.ts';

/*
 * A mapping is four u32, little-endian:
 *    0  the low 32 bits of the block number
 *    4  the low 32 bits of its log address, which is 0 for a hole
 *    8  the high 6 bits of the block number, and above them those of the address
 *   12  the block's CRC-32
 */
const WORDS = 4;
export const MAPPING_BYTES = 4 * WORDS;
const HIGH = 2 ** 32;
const NO_WORDS = new Uint32Array(0);

/** Blocks with their addresses and checksums, packed. Searches need them to ascend by block. */
export class Mappings {
  length: number;
  #words: Uint32Array;

  constructor(words: Uint32Array = NO_WORDS) {
    this.#words = words;
    this.length = words.length / WORDS;
  }

  static withRoomFor(count: number): Mappings {
    const mappings = new Mappings(new Uint32Array(count * WORDS));
    mappings.length = 0;
    return mappings;
  }

  /** A copy of what `bytes` gave. */
  static from(bytes: Uint8Array): Mappings {
    const words = new Uint32Array(Math.floor(bytes.length / MAPPING_BYTES) * WORDS);
    new Uint8Array(words.buffer).set(bytes.subarray(0, words.byteLength));
    return new Mappings(words);
  }

  get bytes(): Buffer {
    return Buffer.from(this.#words.buffer, this.#words.byteOffset, this.length * MAPPING_BYTES);
  }

  block(index: number): number {
    return (this.#words[index * WORDS] ?? 0) + ((this.#words[index * WORDS + 2] ?? 0) & 63) * HIGH;
  }

  address(index: number): LogAddress {
    return (this.#words[index * WORDS + 1] ?? 0) + ((this.#words[index * WORDS + 2] ?? 0) >>> 6) * HIGH;
  }

  checksum(index: number): number {
    return this.#words[index * WORDS + 3] ?? 0;
  }

  /** Whether it says no more than having no mapping would. A clone keeps bitmaps in the checksums of holes. */
  isBlank(index: number): boolean {
    return this.address(index) === 0 && this.checksum(index) === 0;
  }

  /** The index of the first mapping of `block` or a later one. */
  indexOf(block: number): number {
    let [low, high] = [0, this.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (this.block(middle) < block) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  /** A view of those at these indexes. */
  slice(from: number, to = this.length): Mappings {
    if (from >= to) return NO_MAPPINGS;
    return to - from === this.length ? this : new Mappings(this.#words.subarray(from * WORDS, to * WORDS));
  }

  within(first: number, end: number): Mappings {
    return this.slice(this.indexOf(first), this.indexOf(end));
  }

  /** Those that `keeps` takes. It is this very list if that is all. */
  filter(keeps: (index: number) => boolean): Mappings {
    let index = 0;
    while (index < this.length && keeps(index)) index++;
    if (index === this.length) return this;
    const kept = new Mappings();
    kept.append(this.slice(0, index));
    while (++index < this.length) if (keeps(index)) kept.pushFrom(this, index);
    return kept;
  }

  outside(runs: readonly Run[]): Mappings {
    let next = 0;
    return this.filter((index) => {
      const block = this.block(index);
      while ((runs[next]?.end ?? Infinity) <= block) next++;
      return block < (runs[next]?.first ?? Infinity);
    });
  }

  put(index: number, block: number, address: LogAddress, checksum: number): void {
    const words = this.#words;
    words[index * WORDS] = block;
    words[index * WORDS + 1] = address;
    words[index * WORDS + 2] = (block / HIGH) | ((address / HIGH) << 6);
    words[index * WORDS + 3] = checksum;
  }

  push(block: number, address: LogAddress, checksum: number): void {
    this.#reserve(1);
    this.put(this.length++, block, address, checksum);
  }

  pushFrom(source: Mappings, index: number): void {
    this.#reserve(1);
    const at = this.length++ * WORDS;
    for (let word = 0; word < WORDS; word++) this.#words[at + word] = source.#words[index * WORDS + word] ?? 0;
  }

  append(source: Mappings): void {
    if (source.length === 0) return;
    this.#reserve(source.length);
    this.#words.set(source.#words.subarray(0, source.length * WORDS), this.length * WORDS);
    this.length += source.length;
  }

  /** Moves those from `from` on so that they start at `to`, which opens a gap or closes over others. */
  shift(from: number, to: number): void {
    this.#reserve(to - from);
    if (from < this.length) this.#words.copyWithin(to * WORDS, from * WORDS, this.length * WORDS);
    this.length += to - from;
  }

  #reserve(more: number): void {
    const needed = (this.length + more) * WORDS;
    if (needed <= this.#words.length) return;
    const words = new Uint32Array(Math.max(needed, 2 * this.#words.length));
    words.set(this.#words);
    this.#words = words;
  }
}

/** Never changed. */
export const NO_MAPPINGS = new Mappings();

/** Both lists in one. Where `order` is 0, the first list's mapping stands for both. */
function merged(a: Mappings, b: Mappings, order: (inA: number, inB: number) => number): Mappings {
  if (a.length === 0 || b.length === 0) return a.length === 0 ? b : a;
  const both = Mappings.withRoomFor(a.length + b.length);
  let [inA, inB] = [0, 0];
  while (inA < a.length && inB < b.length) {
    const sign = order(inA, inB);
    if (sign > 0) both.pushFrom(b, inB);
    else both.pushFrom(a, inA++);
    if (sign >= 0) inB++;
  }
  both.append(a.slice(inA));
  both.append(b.slice(inB));
  return both;
}

/** One mapping for each block: the newer, where both have one. */
export function overlay(newer: Mappings, older: Mappings): Mappings {
  return merged(newer, older, (inNewer, inOlder) => newer.block(inNewer) - older.block(inOlder));
}

/** One mapping for each address, by block and then by address. */
export function union(a: Mappings, b: Mappings): Mappings {
  return merged(a, b, (inA, inB) => a.block(inA) - b.block(inB) || a.address(inA) - b.address(inB));
}
