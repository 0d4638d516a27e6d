import { randomBytes } from 'node:crypto';
import { existsSync, renameSync, rmSync, statfsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { performance } from 'node:perf_hooks';
import type { Room } from './platform.ts';

const MAX_RESERVE_BYTES = 256 * 2 ** 20;
const MAX_BALLAST_BYTES = 16 * 2 ** 20;
const BALLAST_PIECES = 8;
const MEASURE_EVERY_MS = 100;

/**
 * Keeps room for freeing space. New data stops short of a reserve; and since other programs may use that
 * up, a ballast file holds a little more, which is let go when the file system runs dry.
 */
export class Headroom {
  readonly #ballastPath: string;
  readonly #reserveBytes: number;
  readonly #ballastBytes: number;
  #hasBallast: boolean;
  #freeBytes = 0;
  #measuredAt = -Infinity;

  constructor(private readonly directory: string) {
    const { blocks, bsize } = statfsSync(directory);
    this.#reserveBytes = Math.min(MAX_RESERVE_BYTES, (blocks * bsize) / 8);
    this.#ballastBytes = Math.floor(Math.min(MAX_BALLAST_BYTES, this.#reserveBytes / 2));
    this.#ballastPath = join(directory, 'reserve');
    this.#hasBallast = existsSync(this.#ballastPath);
  }

  freeBytes(): number {
    if (performance.now() - this.#measuredAt > MEASURE_EVERY_MS) {
      this.#measure();
      if (this.#freeBytes < this.#ballastBytes / 2) this.release();
    }
    return Math.max(0, this.#freeBytes);
  }

  room(): Room {
    const freeBytes = this.freeBytes();
    if (freeBytes < this.#reserveBytes) return 'full';
    return freeBytes < 2 * this.#reserveBytes ? 'low' : 'ample';
  }

  spent(bytes: number): void {
    this.#freeBytes -= bytes;
  }

  /** Space was freed, so the last measure is too low. */
  outdate(): void {
    this.#measuredAt = -Infinity;
  }

  release(): void {
    if (this.#hasBallast) rmSync(this.#ballastPath, { force: true });
    this.#hasBallast = false;
    this.#measure();
  }

  /** Makes the ballast if it is missing and there is room for it. */
  restore(): void {
    if (this.#hasBallast || this.room() !== 'ample') return;
    const unfinished = `${this.#ballastPath}.new`;
    try {
      // Random, so that a compressing file system stores all of it.
      const piece = randomBytes(Math.ceil(this.#ballastBytes / BALLAST_PIECES));
      for (let count = 0; count < BALLAST_PIECES; count++)
        writeFileSync(unfinished, piece, { flag: count ? 'a' : 'w' });
      renameSync(unfinished, this.#ballastPath);
      this.#hasBallast = true;
    } catch {
      rmSync(unfinished, { force: true });
    }
  }

  #measure(): void {
    const { bavail, bsize } = statfsSync(this.directory);
    this.#freeBytes = bavail * bsize;
    this.#measuredAt = performance.now();
  }
}
