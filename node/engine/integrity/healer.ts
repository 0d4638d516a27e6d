import { crc32 } from '@node-rs/crc32';
import { CloudfsError, codeOf } from '../../api/errors.ts';
import type { LogAddress } from '../../api/ids.ts';
import { blockAt, blockChecksumOf, blockNumbersOf, blocksAreIntact, decodeEntries, type Entry } from '../log/entry.ts';
import { readEntries } from '../log/reader.ts';
import type { Segments } from '../log/segments.ts';
import { damaged } from '../../platform/format.ts';
import { type BlockList, damagedAmong, readRuns } from '../block-list.ts';
import type { Headers } from '../collection/headers.ts';
import type { LostBlocks } from './lost-blocks.ts';

/** A block comes with its number in the disk, by which a sorted pack finds it. */
export type Piece = { what: 'entry'; address: LogAddress } | { what: 'block'; address: LogAddress; number: number };

/** Told of a block that no replica has intact, with its place in the list or the entry. It may throw, to make that an error. */
export type OnLost = (error: unknown, index: number) => unknown;

/** The other replicas of a disk, as a source of durable bytes. */
export interface Peers {
  /** Throws `damaged` if none has bytes that `accept` takes, and `unavailable` if one that is silent might. */
  fetch(piece: Piece, accept: (bytes: Buffer) => boolean, isDamaged: boolean): Promise<Buffer>;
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

/** What healing needs of a replica's storage. */
interface HealedLog {
  readonly segments: Segments;
  readonly headers: Headers;
  readonly lost: LostBlocks;
  readonly healer: Healer;
  readonly base?: { storage: HealedLog; address: LogAddress } | undefined;
  readonly manifest: { evicted: { to: LogAddress } | null };
  readonly blockBytes: number;
  readonly floor: LogAddress;
  readonly isErased: boolean;
  isEvicted(address: LogAddress): boolean;
}

/** The store goes by the primary's history, which a reader that is slow, or a replica that lags, may be behind. */
export class AlreadyCollected extends CloudfsError {}

/** The store answers, and knows nothing of the data. It may be the wrong one, so a reader waits and is not failed. */
export class NotInStore extends CloudfsError {
  constructor() {
    super('unavailable', "The store lacks this disk's data. Check store.url on this host.");
  }
}

/** Whether another replica may have what could not be read. */
function isHealable(error: unknown): boolean {
  return error instanceof NotInStore || (codeOf(error) === 'damaged' && !(error instanceof AlreadyCollected));
}

function historyCollected(): CloudfsError {
  return new CloudfsError('not-found', 'That part of the history has been collected.');
}

function unlessDamaged(error: unknown): undefined {
  if (codeOf(error) !== 'damaged' && !isHealable(error)) throw error;
}

/** Checked reads of one replica's log. What fails its check is fetched from a peer or the store, and written back. */
export class Healer {
  peers: Peers | undefined;
  remote: Remote | undefined;
  healed = 0;
  /** Fetched, but with no place to write it back, as when a pack's index is damaged or a file is gone. */
  unplaced = 0;

  constructor(private readonly log: HealedLog) {}

  /** The blocks as the log has them. With `onLost`, one that no replica has intact is left as it was read, and is no error. */
  async blocks(list: BlockList, onLost?: OnLost): Promise<Buffer> {
    const { blockBytes, segments } = this.log;
    const blocks = Buffer.allocUnsafe(list.addresses.length * blockBytes);
    const reads: Promise<unknown>[] = [];
    const { packs, rest } = segments.placesOf(list, (address) => this.log.isEvicted(address));
    for (const [pack, indexes] of packs ?? []) reads.push(segments.readSorted(pack, list, indexes, blocks));
    readRuns(rest, blocks, blockBytes, (address, run) => reads.push(this.#readRun(address, run)) > 0);
    await (reads.length === 1 ? reads[0] : Promise.all(reads));
    await this.#healAmong(list, blocks, onLost);
    return blocks;
  }

  /** Replaces a block by a copy that `accept` takes. */
  async healBlock(address: LogAddress, number: number, accept: (bytes: Buffer) => boolean): Promise<Buffer> {
    const { blockBytes, segments } = this.log;
    // A read that crossed from one file to the next may have missed a block that was being sorted.
    const moved = segments.sortedAt(number, address) && (await segments.readBlock(address, number, blockBytes));
    if (moved && accept(moved)) return moved;
    return this.#heal({ what: 'block', address, number }, (bytes) => bytes.length === blockBytes && accept(bytes));
  }

  /** Some of the durable entries in [from, to), starting with the first. Headers are always checked. */
  async entries(from: LogAddress, to: LogAddress, check?: (entry: Entry) => boolean): Promise<Entry[]> {
    const { segments } = this.log;
    try {
      return await readEntries(this.log.isEvicted(from) ? this.#stored : segments, from, to, check);
    } catch (error) {
      if (from < this.log.floor) throw historyCollected();
      if (!isHealable(error)) throw error;
    }
    const intact = (bytes: Buffer): boolean => {
      try {
        const [entry, ...more] = decodeEntries(bytes);
        return entry?.address === from && more.length === 0 && (check?.(entry) ?? true);
      } catch {
        return false;
      }
    };
    return decodeEntries(await this.#heal({ what: 'entry', address: from }, intact));
  }

  /** As `entries`, with every block checked. Only a lost header is an error: a lost block fails its checksum in the copy too. */
  async entriesToCopy(from: LogAddress, to: LogAddress, onLost: OnLost): Promise<Entry[]> {
    try {
      return await this.entries(from, to, blocksAreIntact);
    } catch (error) {
      const mayBeLost =
        codeOf(error) === 'damaged' || (codeOf(error) === 'unavailable' && this.log.lost.blocks.size > 0);
      if (!mayBeLost || error instanceof AlreadyCollected) throw error;
    }
    const entries = (await this.entries(from, from + 1)).slice(0, 1);
    // No replica has the whole entry, but each of its blocks may be intact on some.
    for (const entry of entries) {
      const numbers = blockNumbersOf(entry);
      const addresses = numbers.map((_, index) => entry.address + entry.headerBytes + index * entry.blockBytes);
      const checksums = numbers.map((_, index) => blockChecksumOf(entry, index));
      await this.#healAmong({ numbers, addresses, checksums }, entry.bytes.subarray(entry.headerBytes), onLost);
    }
    return entries;
  }

  /** As `entries`, for a replay. Those that are evicted come without their payloads, and without asking the store. */
  async headers(from: LogAddress, to: LogAddress): Promise<Entry[]> {
    const { floor, headers, manifest } = this.log;
    if (!manifest.evicted || !this.log.isEvicted(from)) return this.entries(from, to);
    if (from < floor) throw historyCollected();
    return headers.read(from, Math.min(to, manifest.evicted.to));
  }

  async #healAmong(list: BlockList, blocks: Buffer, onLost: OnLost | undefined): Promise<void> {
    const { blockBytes } = this.log;
    for (const index of damagedAmong(list, blocks, blockBytes) ?? []) {
      const address = list.addresses[index] ?? 0;
      try {
        const intact = (bytes: Buffer): boolean => crc32(bytes) === list.checksums[index];
        blockAt(blocks, index, blockBytes).set(await this.healBlock(address, list.numbers[index] ?? 0, intact));
        this.log.lost.healed(address);
      } catch (error) {
        // Once every replica has been found to lack a block, none that is down is waited for.
        const isKnown = codeOf(error) === 'unavailable' && this.log.lost.blocks.has(address);
        const loss = isKnown ? damaged(`The block at address ${address} is damaged on every replica.`) : error;
        if (!onLost || codeOf(loss) !== 'damaged') throw loss;
        await onLost(loss, index);
      }
    }
  }

  /** What cannot be read is zeroed. That fails its checksum, since no stored block is all zeros. */
  async #readRun(address: LogAddress, run: Buffer): Promise<void> {
    const { blockBytes } = this.log;
    for (let done = 0; done < run.length;) {
      const rest = done === 0 ? run : run.subarray(done);
      const bytes = await (this.log.isEvicted(address + done)
        ? this.#readStored(address + done, rest).catch(unlessDamaged)
        : this.log.segments.read(address + done, rest));
      if (bytes === undefined) return void rest.fill(0);
      if (bytes < blockBytes) rest.fill(0, 0, blockBytes);
      done += Math.max(blockBytes, bytes - (bytes % blockBytes));
    }
  }

  get #stored(): Pick<Segments, 'read' | 'directory'> {
    return { directory: 'the store', read: (address, into) => this.#readStored(address, into) };
  }

  /** Reads at least one byte. A branch that has stored nothing yet finds its data through its ancestors. */
  async #readStored(address: LogAddress, into: Buffer): Promise<number> {
    let isCollected = false;
    for (
      let log: HealedLog | undefined = this.log;
      log;
      log = address < (log.base?.address ?? 0) ? log.base?.storage : undefined
    ) {
      const bytes = await log.healer.remote?.read(address, into);
      if (bytes) return bytes;
      isCollected ||= bytes === 0;
    }
    if (isCollected) throw new AlreadyCollected('damaged', 'That version has been collected from the store.');
    throw new NotInStore();
  }

  async #fetchStored({ what, address }: Piece, accept: (bytes: Buffer) => boolean): Promise<Buffer> {
    let bytes: Buffer | undefined = Buffer.alloc(this.log.blockBytes);
    if (what === 'block') await this.#readStored(address, bytes);
    else bytes = (await readEntries(this.#stored, address, address + 1))[0]?.bytes;
    if (bytes && accept(bytes)) return bytes;
    throw damaged(`The ${what} at address ${address} is damaged in the store.`);
  }

  async #fetchFromPeers(piece: Piece, accept: (bytes: Buffer) => boolean, isDamaged = true): Promise<Buffer> {
    const { what, address } = piece;
    if (!this.peers) throw damaged(`The ${what} at address ${address} is damaged, and no other replica is known.`);
    const { base } = this.log;
    return this.peers.fetch(piece, accept, isDamaged).catch((error: unknown) => {
      // A new branch may have fewer replicas than the parent whose blocks it reads.
      if (codeOf(error) !== 'damaged' || !base || address >= base.address) throw error;
      return base.storage.healer.#fetchFromPeers(piece, accept, isDamaged);
    });
  }

  async #heal(piece: Piece, accept: (bytes: Buffer) => boolean): Promise<Buffer> {
    const { address } = piece;
    if (this.log.isErased) throw new CloudfsError('not-found', 'The replica has been deleted.');
    if (this.log.isEvicted(address)) {
      return this.#fetchStored(piece, accept).catch((error: unknown) => {
        if (!isHealable(error)) throw error;
        // A store that knows nothing of the disk, as after its removal, is no sign of damage.
        return this.#fetchFromPeers(piece, accept, !(error instanceof NotInStore)).catch((also: unknown) => {
          throw codeOf(also) === 'damaged' ? error : also;
        });
      });
    }
    const bytes = await this.#fetchFromPeers(piece, accept).catch((error: unknown) => {
      if (!this.remote?.mayHave(address)) throw error;
      // The peers may have evicted it.
      return this.#fetchStored(piece, accept).catch((also: unknown) => {
        throw codeOf(error) === 'damaged' ? also : error;
      });
    });
    if (this.log.isEvicted(address)) return bytes;
    try {
      await this.log.segments.patch(address, bytes, piece.what === 'block' ? piece.number : undefined);
      this.healed++;
    } catch {
      this.unplaced++;
    }
    return bytes;
  }
}
