import { crc32c } from '@node-rs/crc32';
import { CloudfsError, codeOf } from '../api/errors.ts';
import type { LogAddress } from '../api/ids.ts';
import { BLOCK_BYTES, blockAt, decodeEntries, type Entry } from '../log/entry.ts';
import { readEntries } from '../log/reader.ts';
import type { Segments } from '../log/segments.ts';
import { damaged } from '../platform/format.ts';
import type { Storage } from './storage.ts';

type Piece = 'block' | 'entry';

/** The other replicas of a disk, as a source of durable bytes. */
export interface Peers {
  /** Throws `damaged` if none has bytes that `accept` takes, and `unavailable` if one that is silent might. */
  fetch(what: Piece, address: LogAddress, accept: (bytes: Buffer) => boolean): Promise<Buffer>;
}

/** A tiered disk's store, as a source of durable bytes. */
export interface Remote {
  mayHave(address: LogAddress): boolean;
  /**
   * Resolves with the number of bytes read, which is short where an object ends. It is 0 if the store has collected that
   * address, and undefined if it has not got that far. Throws `damaged` or `unavailable`.
   */
  read(address: LogAddress, into: Buffer): Promise<number | undefined>;
}

/** The store goes by the primary's history, which a reader that is slow, or a replica that lags, may be behind. */
export class AlreadyCollected extends CloudfsError {}

function historyCollected(): CloudfsError {
  return new CloudfsError('not-found', 'That part of the history has been collected.');
}

function unlessDamaged(error: unknown): undefined {
  if (codeOf(error) !== 'damaged') throw error;
}

/** Blocks by address and checksum. The address of a hole is 0. */
export interface BlockList {
  addresses: ArrayLike<number>;
  checksums: ArrayLike<number>;
}

/** Checked reads of one replica's log. What fails its check is fetched from a peer or the store, and written back. */
export class Healer {
  peers: Peers | undefined;
  remote: Remote | undefined;
  healed = 0;
  /** Fetched, but with no place to write it back, as when a pack's index is damaged or a file is gone. */
  unplaced = 0;

  constructor(private readonly log: Storage) {}

  /** With `onLost`, a block that no replica has intact is left as it was read, and is no error. */
  async blocks({ addresses, checksums }: BlockList, onLost?: (error: unknown) => void): Promise<Buffer> {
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
        onLost(error);
      }
    }
    return blocks;
  }

  /** Some of the durable entries in [from, to), starting with the first. Headers are always checked. */
  async entries(from: LogAddress, to: LogAddress, check?: (entry: Entry) => boolean): Promise<Entry[]> {
    const { segments } = this.log;
    try {
      return await readEntries(this.log.isEvicted(from) ? this.#stored : segments, from, to, check);
    } catch (error) {
      if (from < this.log.floor) throw historyCollected();
      if (codeOf(error) !== 'damaged' || error instanceof AlreadyCollected) throw error;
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

  /** As `entries`, for a replay. Those that are evicted come without their payloads, and without asking the store. */
  async headers(from: LogAddress, to: LogAddress): Promise<Entry[]> {
    const { floor, headers, manifest } = this.log;
    if (!manifest.evicted || !this.log.isEvicted(from)) return this.entries(from, to);
    if (from < floor) throw historyCollected();
    return headers.read(from, Math.min(to, manifest.evicted.to));
  }

  /** What cannot be read is zeroed. That fails its checksum, since no stored block is all zeros. */
  async #readRun(address: LogAddress, run: Buffer): Promise<void> {
    for (let done = 0; done < run.length;) {
      const rest = done === 0 ? run : run.subarray(done);
      const bytes = await (this.log.isEvicted(address + done)
        ? this.#readStored(address + done, rest).catch(unlessDamaged)
        : this.log.segments.read(address + done, rest));
      if (bytes === undefined) return void rest.fill(0);
      if (bytes < BLOCK_BYTES) rest.fill(0, 0, BLOCK_BYTES);
      done += Math.max(BLOCK_BYTES, bytes - (bytes % BLOCK_BYTES));
    }
  }

  get #stored(): Pick<Segments, 'read' | 'directory'> {
    return { directory: 'the store', read: (address, into) => this.#readStored(address, into) };
  }

  /** Reads at least one byte. A branch that has stored nothing yet finds its data through its ancestors. */
  async #readStored(address: LogAddress, into: Buffer): Promise<number> {
    let isCollected = false;
    for (
      let log: Storage | undefined = this.log;
      log;
      log = address < (log.base?.address ?? 0) ? log.base?.storage : undefined
    ) {
      const bytes = await log.healer.remote?.read(address, into);
      if (bytes) return bytes;
      isCollected ||= bytes === 0;
    }
    if (isCollected) throw new AlreadyCollected('damaged', 'That version has been collected from the store.');
    throw new CloudfsError('unavailable', "The store lacks this disk's data. Check store.url on this host.");
  }

  async #fetchStored(what: Piece, address: LogAddress, accept: (bytes: Buffer) => boolean): Promise<Buffer> {
    let bytes: Buffer | undefined = Buffer.alloc(BLOCK_BYTES);
    if (what === 'block') await this.#readStored(address, bytes);
    else bytes = (await readEntries(this.#stored, address, address + 1))[0]?.bytes;
    if (bytes && accept(bytes)) return bytes;
    throw damaged(`The ${what} at address ${address} is damaged in the store.`);
  }

  async #fetchFromPeers(what: Piece, address: LogAddress, accept: (bytes: Buffer) => boolean): Promise<Buffer> {
    if (!this.peers) throw damaged(`The ${what} at address ${address} is damaged, and no other replica is known.`);
    return this.peers.fetch(what, address, accept);
  }

  async #heal(what: Piece, address: LogAddress, accept: (bytes: Buffer) => boolean): Promise<Buffer> {
    if (this.log.isEvicted(address)) {
      return this.#fetchStored(what, address, accept).catch((error: unknown) => {
        if (codeOf(error) !== 'damaged' || error instanceof AlreadyCollected) throw error;
        return this.#fetchFromPeers(what, address, accept).catch((also: unknown) => {
          throw codeOf(also) === 'damaged' ? error : also;
        });
      });
    }
    const bytes = await this.#fetchFromPeers(what, address, accept).catch((error: unknown) => {
      if (!this.remote?.mayHave(address)) throw error;
      // The peers may have evicted it.
      return this.#fetchStored(what, address, accept).catch((also: unknown) => {
        throw codeOf(error) === 'damaged' ? also : error;
      });
    });
    if (this.log.isEvicted(address)) return bytes;
    try {
      await this.log.segments.patch(address, bytes);
      this.healed++;
    } catch {
      this.unplaced++;
    }
    return bytes;
  }
}
