import type { LogAddress } from '../../api/ids.ts';
import { lastAtMost } from '../../platform/search.ts';
import { Mappings, overlay } from './mappings.ts';
import type { Run } from './runs.ts';

/** An insertion moves half of one chunk. */
const CHUNK_MAPPINGS = 256;

/** What has been done to a map since it was stored, in memory and in the order of the blocks. */
export class Changes {
  /** Ranges that were made holes, ascending. Any mapping in one is newer. */
  readonly cleared: Run[] = [];
  /** Ascending, and none is empty. */
  readonly #chunks: Mappings[] = [];
  readonly #firstOfChunk = (index: number): number | undefined => this.#chunks[index]?.block(0);
  readonly #firstCleared = (index: number): number | undefined => this.cleared[index]?.first;

  get isEmpty(): boolean {
    return this.#chunks.length === 0 && this.cleared.length === 0;
  }

  set(block: number, address: LogAddress, checksum: number): void {
    const last = this.#chunks.at(-1);
    const isLast = last !== undefined && last.block(last.length - 1) < block;
    const at = isLast ? this.#chunks.length - 1 : this.#chunkOf(block);
    const chunk = (this.#chunks[at] ??= new Mappings());
    const index = isLast ? chunk.length : chunk.indexOf(block);
    if (index === chunk.length || chunk.block(index) !== block) chunk.shift(index, index + 1);
    chunk.put(index, block, address, checksum);
    if (chunk.length < CHUNK_MAPPINGS) return;
    const upper = Mappings.withRoomFor(CHUNK_MAPPINGS);
    upper.append(chunk.slice(CHUNK_MAPPINGS / 2));
    chunk.length -= upper.length;
    this.#chunks.splice(at + 1, 0, upper);
  }

  clear(first: number, end: number): void {
    const [from, to] = [this.#chunkOf(first), this.#chunkOf(end) + 1];
    const touched = this.#chunks.slice(from, to);
    for (const chunk of touched) chunk.shift(chunk.indexOf(end), chunk.indexOf(first));
    this.#chunks.splice(from, touched.length, ...touched.filter(({ length }) => length > 0));

    const joined = this.clearedWithin(first - 1, end + 1);
    const run = { first: Math.min(first, joined[0]?.first ?? first), end: Math.max(end, joined.at(-1)?.end ?? end) };
    this.cleared.splice(this.#firstClearedBeyond(first - 1), joined.length, run);
  }

  /** The cleared runs that reach into [first, end), whole. */
  clearedWithin(first: number, end: number): Run[] {
    const to = lastAtMost(this.cleared.length, this.#firstCleared, end - 1) + 1;
    return this.cleared.slice(this.#firstClearedBeyond(first), to);
  }

  /** Visits the mappings of [first, end), in order. */
  visit(first: number, end: number, visitor: (mappings: Mappings, from: number, to: number) => void): void {
    for (let at = this.#chunkOf(first), chunk; (chunk = this.#chunks[at]) && chunk.block(0) < end; at++) {
      visitor(chunk, chunk.indexOf(first), chunk.indexOf(end));
    }
  }

  /** A copy of the mappings of [first, end). */
  within(first: number, end: number): Mappings {
    const found = new Mappings();
    this.visit(first, end, (chunk, from, to) => found.append(chunk.slice(from, to)));
    return found;
  }

  /** What these changes make of `older`, which is all the mappings of [first, end). */
  over(older: Mappings, first: number, end: number): Mappings {
    return overlay(this.within(first, end), older.outside(this.clearedWithin(first, end)));
  }

  #chunkOf(block: number): number {
    return Math.max(0, lastAtMost(this.#chunks.length, this.#firstOfChunk, block));
  }

  #firstClearedBeyond(block: number): number {
    const index = lastAtMost(this.cleared.length, this.#firstCleared, block);
    return (this.cleared[index]?.end ?? -Infinity) > block ? index : index + 1;
  }
}
