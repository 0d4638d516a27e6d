import { crc32c } from '@node-rs/crc32';
import { CloudfsError, codeOf } from '../api/errors.ts';
import type { LogAddress } from '../api/ids.ts';
import { BLOCK_BYTES, blockAt, decodeEntries, type Entry } from '../log/entry.ts';
import { readEntries } from '../log/reader.ts';
import type { Segments } from '../log/segments.ts';
import { damaged } from '../platform/format.ts';

/** The other replicas of a disk, as a source of durable bytes. */
export interface Peers {
  /** Throws `damaged` if none has bytes that `accept` takes, and `unavailable` if one that is silent might. */
  fetch(what: 'block' | 'entry', address: LogAddress, accept: (bytes: Buffer) => boolean): Promise<Buffer>;
}

/** Blocks by address and checksum. The address of a hole is 0. */
export interface BlockList {
  addresses: ArrayLike<number>;
  checksums: ArrayLike<number>;
}

/** Checked reads of one replica's log. What fails its check is fetched from a peer and written back. */
export class Healer {
  peers: Peers | undefined;
  healed = 0;
  /** Fetched, but with no place to write it back, as when a pack's index is damaged or a file is gone. */
  unplaced = 0;

  constructor(private readonly log: { segments: Segments; floor: LogAddress }) {}

  /** With `onLost`, a block that no replica has intact is left as it was read, and is no error. */
  async blocks({ addresses, checksums }: BlockList, onLost?: () => void): Promise<Buffer> {
    const blocks = Buffer.allocUnsafe(addresses.length * BLOCK_BYTES);
    const reads: Promise<void>[] = [];
    for (let first = 0, count: number; first < addresses.length; first += count) {
      const address = addresses[first] ?? 0;
      const stride = address === 0 ? 0 : BLOCK_BYTES;
      for (count = 1; addresses[first + count] === address + count * stride;) count++;
      const run =
        count === addresses.length ? blocks : blocks.subarray(first * BLOCK_BYTES, (first + count) * BLOCK_BYTES);
      if (address === 0) run.fill(0);
      else reads.push(this.#readRun(address, run));
    }
    await (reads.length === 1 ? reads[0] : Promise.all(reads));
    for (let index = 0; index < addresses.length; index++) {
      const address = addresses[index] ?? 0;
      const block = addresses.length === 1 ? blocks : blockAt(blocks, index);
      if (address === 0 || crc32c(block) === checksums[index]) continue;
      try {
        const intact = (bytes: Buffer): boolean => bytes.length === BLOCK_BYTES && crc32c(bytes) === checksums[index];
        block.set(await this.#heal('block', address, intact));
      } catch (error) {
        if (!onLost || codeOf(error) !== 'damaged') throw error;
        onLost();
      }
    }
    return blocks;
  }

  /** Some of the durable entries in [from, to), starting with the first. Headers are always checked. */
  async entries(from: LogAddress, to: LogAddress, check?: (entry: Entry) => boolean): Promise<Entry[]> {
    try {
      return await readEntries(this.log.segments, from, to, check);
    } catch (error) {
      if (from < this.log.floor) throw new CloudfsError('not-found', 'That part of the history has been collected.');
      if (codeOf(error) !== 'damaged') throw error;
    }
    const intact = (bytes: Buffer): boolean => {
      try {
        const [entry, ...more] = decodeEntries(bytes);
        return entry?.address === from && more.length === 0 && (check?.(entry) ?? true);
      } catch {
        return false;
      }
    };
    return decodeEntries(await this.#heal('entry', from, intact));
  }

  /** What cannot be read is zeroed. That fails its checksum, since no stored block is all zeros. */
  async #readRun(address: LogAddress, run: Buffer): Promise<void> {
    let done = await this.log.segments.read(address, run);
    while (done < run.length) {
      done -= done % BLOCK_BYTES;
      const bytes = await this.log.segments.read(address + done, run.subarray(done, done + BLOCK_BYTES));
      if (bytes < BLOCK_BYTES) run.fill(0, done, done + BLOCK_BYTES);
      done += BLOCK_BYTES;
    }
  }

  async #heal(what: 'block' | 'entry', address: LogAddress, accept: (bytes: Buffer) => boolean): Promise<Buffer> {
    if (!this.peers) throw damaged(`The ${what} at address ${address} is damaged, and no other replica is known.`);
    const bytes = await this.peers.fetch(what, address, accept);
    try {
      await this.log.segments.patch(address, bytes);
      this.healed++;
    } catch {
      this.unplaced++;
    }
    return bytes;
  }
}
