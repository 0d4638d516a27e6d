import { CloudfsError, codeOf, messageOf } from '../../api/errors.ts';
import type { LogAddress } from '../../api/ids.ts';
import { isDriveError } from '../../platform/drive.ts';
import { damaged } from '../../platform/format.ts';
import type { Files, Platform } from '../../platform/platform.ts';
import { lastAtMost } from '../../platform/search.ts';
import { type BlockList, READ_ELSEWHERE } from '../block-list.ts';
import type { Entry } from './entry.ts';
import {
  LogSegment,
  Pack,
  type PackIndexes,
  type Segment,
  type SegmentFile,
  segmentNamed,
  UNFINISHED_SUFFIX,
} from './segment.ts';
import type { SortedPack } from './sorted-pack.ts';
import { SortedPacks } from './sorted-packs.ts';

/** The addresses that one segment answers for. Spans lie end to end, whatever was collected between. */
export interface Span {
  start: LogAddress;
  end: LogAddress;
  fileBytes: number;
}

/** The floor of a store that is kept only for its branches. */
export const NO_LOG = Number.MAX_SAFE_INTEGER;

/** Of a file that is of use only to the process that wrote it. */
export const SCRATCH_SUFFIX = '.scratch';

const SMALL_SYNCS_BEFORE_PADDING = 16;
/** A segment of less than this share of a full one is not worth ending early. */
const LEAST_SEGMENT_SHARE = 1 / 32;

/** A branch reads the addresses below its branch point from its parent. */
export interface ParentSegments {
  segments: Segments;
  address: LogAddress;
}

/** The indexes of a list's blocks that are in each sorted pack, and the list's addresses without those. */
interface Places {
  packs: Map<SortedPack, number[]> | undefined;
  rest: ArrayLike<number>;
}

/** Sorts a pack before the segments that it replaced, which a crash may have left. */
function byPrecedence(a: Segment, b: Segment): number {
  const reach = (segment: Segment): number => (segment instanceof Pack ? segment.end : 0);
  const rewrite = (segment: Segment): number => (segment instanceof Pack ? segment.rewrite : 0);
  return a.start - b.start || reach(b) - reach(a) || rewrite(b) - rewrite(a);
}

function isLeftOver(name: string): boolean {
  return [`.pack${UNFINISHED_SUFFIX}`, `.sorted${UNFINISHED_SUFFIX}`, SCRATCH_SUFFIX].some((end) => name.endsWith(end));
}

/** The segment store: log address to bytes, for one directory and its ancestors. */
export class Segments {
  /** The reads that were short because the drive failed, and not because the bytes are not there. */
  readErrors = 0;
  readonly sorted: SortedPacks;
  readonly #files: Files;
  /** The ancestors and then this store, each with the address from which it answers. */
  readonly #layers: ParentSegments[];
  #list: Segment[] = [];
  /** The segment that takes the next entry, if that may share a file with the last. */
  #active: LogSegment | undefined;
  readonly #unsynced = new Set<string>();
  /** The sync of a patch may be the one to hear that appended bytes were lost, and the next `sync` must say so. */
  #patchFailure: Error | undefined;
  #directoryUnsynced = false;
  /** The segments that were full at the last sync. */
  #finished: string[] = [];
  #end: LogAddress = 0;
  #bytesSinceSync = 0;
  #smallSyncs = 0;

  constructor(
    private readonly platform: Platform,
    private readonly indexes: PackIndexes,
    readonly directory: string,
    base?: ParentSegments,
  ) {
    this.#files = platform.files;
    this.sorted = new SortedPacks(platform, indexes, directory);
    const ancestors = base ? base.segments.#layers.filter((layer) => layer.address < base.address) : [];
    this.#layers = [...ancestors, { segments: this, address: base?.address ?? 0 }];
  }

  /** The lowest address that is in this store and not an ancestor's. */
  get start(): LogAddress {
    return this.#layers.at(-1)?.address ?? 0;
  }

  get packs(): Pack[] {
    return this.#list.filter((segment) => segment instanceof Pack);
  }

  /** Collection has been at work up to this address. */
  get collectedTo(): LogAddress {
    return this.packs.reduce((most, { end }) => Math.max(most, end), this.sorted.end);
  }

  /** Whether a block may be where its address alone does not lead. */
  get hasSorted(): boolean {
    return this.#layers.some(({ segments }) => segments.sorted.count > 0);
  }

  /** Reads the directory, and clears away what an interrupted rewrite left. */
  async load(): Promise<void> {
    const found: Segment[] = [];
    const leftovers: string[] = [];
    const names = await this.#files.list(this.directory);
    for (const name of names) {
      const segment = segmentNamed(this.#files, this.indexes, this.directory, name);
      if (segment) found.push(segment);
      else if (isLeftOver(name)) leftovers.push(`${this.directory}/${name}`);
    }
    const list: Segment[] = [];
    for (const segment of found.sort(byPrecedence)) {
      const previous = list.at(-1);
      if (previous instanceof Pack && segment.start < previous.end) leftovers.push(segment.path);
      else list.push(segment);
    }
    await list.findLast((segment) => segment instanceof LogSegment)?.checkFormat();
    this.#list = list;
    leftovers.push(...this.sorted.load(names));
    this.#active = undefined;
    if (leftovers.length === 0) return;
    await this.#files.syncDirectory(this.directory);
    for (const path of leftovers) await this.#files.remove(path);
  }

  /**
   * Resolves with the number of bytes read, which is short where the segment ends or lacks the address.
   * The segment is chosen before this returns, so a rewrite that comes later cannot take the bytes away.
   */
  async read(address: LogAddress, into: Buffer): Promise<number> {
    const { segment, end } = this.#find(address);
    if (!segment) return 0;
    const part = address + into.length > end ? into.subarray(0, end - address) : into;
    return (await this.#reading(segment, segment.read(address, part))) ?? 0;
  }

  /** Says which of a list's blocks the sorted packs answer for. They answer for none that `isElsewhere`. */
  placesOf({ numbers, addresses }: BlockList, isElsewhere?: (address: LogAddress) => boolean): Places {
    if (!this.hasSorted) return { packs: undefined, rest: addresses };
    const packs = new Map<SortedPack, number[]>();
    const rest: number[] = [];
    for (let index = 0; index < addresses.length; index++) {
      const address = addresses[index] ?? 0;
      const pack = address === 0 || isElsewhere?.(address) ? undefined : this.sortedAt(numbers[index] ?? 0, address);
      rest.push(pack ? READ_ELSEWHERE : address);
      if (pack && !packs.get(pack)?.push(index)) packs.set(pack, [index]);
    }
    return { packs, rest };
  }

  sortedAt(number: number, address: LogAddress): SortedPack | undefined {
    return this.#layerAt(address).owner.sorted.answering(number, address);
  }

  /** Leaves zeros where it cannot read, and says whether it read them all. */
  async readSorted(pack: SortedPack, list: BlockList, indexes: number[], into: Buffer): Promise<boolean> {
    const blockBytes = into.length / list.addresses.length;
    if (indexes.length === list.addresses.length) into.fill(0);
    else for (const index of indexes) into.fill(0, index * blockBytes, (index + 1) * blockBytes);
    return (await this.#reading(pack, pack.read(list, indexes, into))) ?? false;
  }

  /** One block as it is here, unchecked. Without its number, no sorted pack is asked. */
  async readBlock(address: LogAddress, number: number | undefined, blockBytes: number): Promise<Buffer | undefined> {
    const block = Buffer.allocUnsafe(blockBytes);
    const pack = number !== undefined && this.sortedAt(number, address);
    const isRead = pack
      ? await this.readSorted(pack, { numbers: [number], addresses: [address], checksums: [] }, [0], block)
      : (await this.read(address, block)) === blockBytes;
    return isRead ? block : undefined;
  }

  /** As `read`, but only as far as the bytes can be had at once. */
  readCached(address: LogAddress, into: Buffer): number {
    const { segment, end } = this.#find(address);
    return segment && address + into.length <= end ? segment.readCached(address, into) : 0;
  }

  /** Lets the operating system forget the segment that a sync has just finished. */
  uncacheFinished(): void {
    for (const path of this.#finished.splice(0)) this.#files.uncache(path);
  }

  /** Overwrites damaged bytes with the right ones. A block comes with its number. */
  async patch(address: LogAddress, bytes: Buffer, number?: number): Promise<void> {
    const { owner, segment, end } = this.#find(address);
    const pack = number === undefined ? undefined : this.sortedAt(number, address);
    const file = pack ?? (address + bytes.length <= end ? segment : undefined);
    if (!file) throw damaged(`No segment has a place for address ${address}.`);
    file.readers++;
    try {
      await file.patch(address, bytes, number ?? 0);
    } catch (error) {
      if (error instanceof Error && !(error instanceof CloudfsError)) owner.#patchFailure = error;
      throw error;
    } finally {
      file.readers--;
    }
  }

  /** If this throws, the log ends where it did: whatever follows its end is never read as an entry. */
  append(entry: Entry): void {
    const { segmentBytes } = this.platform.limits;
    // These often pass all that came before them, and only whole segments can be collected or evicted.
    const { command } = entry;
    const passesAll =
      command?.kind === 'horizon' || (command?.kind === 'stored' && command.stored.end === entry.address);
    const limit = passesAll ? segmentBytes * LEAST_SEGMENT_SHARE : segmentBytes;
    let segment = this.#active;
    if (!segment || entry.address - segment.start >= limit) {
      segment = new LogSegment(this.#files, this.directory, entry.address);
      // Listed first, because even a failed creation may leave a file that `truncate` has to know of.
      if (this.#list.at(-1)?.name !== segment.name) this.#list.push(segment);
      this.#active = undefined;
      this.#directoryUnsynced = true;
      segment.create();
      this.#active = segment;
    }
    this.#unsynced.add(segment.path);
    this.#files.write(segment.path, entry.bytes, segment.positionOf(entry.address));
    this.#end = entry.end;
    this.#bytesSinceSync += entry.bytes.length;
  }

  /** Syncs what was appended before the call. One call at a time. */
  async sync(): Promise<void> {
    this.#padIfSyncedOften();
    this.#finished = [...this.#unsynced].filter((path) => path !== this.#active?.path);
    const syncs = [...this.#unsynced].map((path) => this.#files.sync(path));
    if (this.#directoryUnsynced) syncs.push(this.#files.syncDirectory(this.directory));
    this.#unsynced.clear();
    this.#directoryUnsynced = false;
    await Promise.all(syncs);
    const failure = this.#patchFailure;
    this.#patchFailure = undefined;
    if (failure) throw failure;
  }

  /** Has the next `sync` cover what an earlier process may have left unsynced from `address` on. */
  distrust(address: LogAddress): void {
    for (const segment of this.#list.slice(Math.max(0, this.#indexOf(address)))) {
      if (segment instanceof LogSegment) this.#unsynced.add(segment.path);
    }
    this.#directoryUnsynced = true;
  }

  /** Durably drops everything from `address` on, and readies the store to append there. */
  async truncate(address: LogAddress): Promise<void> {
    const later = this.#list.filter((segment) => segment.start >= address);
    this.#list = this.#list.filter((segment) => segment.start < address);
    this.#active = undefined;
    this.#bytesSinceSync = 0;
    for (const segment of later.reverse()) {
      this.#unsynced.delete(segment.path);
      await this.#files.remove(segment.path);
    }
    const hadSorted = await this.sorted.remove(({ below }) => below > address);
    if (later.length > 0 || hadSorted) await this.#files.syncDirectory(this.directory);
    const last = this.#list.at(-1);
    if (!(last instanceof LogSegment)) return;
    const fileBytes = await last.size();
    if (fileBytes > last.positionOf(address)) {
      await this.#files.truncate(last.path, last.positionOf(address));
      await this.#files.sync(last.path);
    }
    if (fileBytes >= last.positionOf(address)) this.#active = last;
  }

  /** Deletes every file, also those that an earlier deletion has failed on. */
  async erase(): Promise<void> {
    await this.truncate(0);
    for (const name of await this.#files.list(this.directory))
      if (isLeftOver(name) || /\.(log|pack|sorted)$/.test(name)) await this.#files.remove(`${this.directory}/${name}`);
  }

  /** The spans that cover [from, to), in this store and its ancestors. The outer two are cut to fit. */
  async spans(from: LogAddress, to: LogAddress): Promise<Span[]> {
    const spans: Span[] = [];
    for (const [depth, { segments, address }] of this.#layers.entries()) {
      const layerEnd = Math.min(to, this.#layers[depth + 1]?.address ?? to);
      const list = [...segments.#list];
      // Index -1 is the stretch before the first file. It holds no live block, unless a file was lost.
      for (let index = -1; index < list.length; index++) {
        const segment = list[index];
        const start = Math.max(from, segment?.start ?? address);
        const end = Math.min(layerEnd, list[index + 1]?.start ?? layerEnd);
        if (start < end) spans.push({ start, end, fileBytes: segment ? await segments.#sizeOf(segment) : 0 });
      }
    }
    return spans;
  }

  /** Where the files that hold nothing from `address` on end. */
  boundaryAtMost(address: LogAddress): LogAddress {
    const segment = this.#list[this.#indexOf(address)];
    if (!segment) return this.start;
    return address === NO_LOG || (segment instanceof Pack && segment.end <= address) ? address : segment.start;
  }

  /** Whether enough lies before `address` in its segment to be worth ending that early. */
  isDeepInSegment(address: LogAddress): boolean {
    return address - this.boundaryAtMost(address) >= this.platform.limits.segmentBytes * LEAST_SEGMENT_SHARE;
  }

  async fileBytes(): Promise<number> {
    let bytes = await this.sorted.fileBytes();
    for (const segment of [...this.#list]) bytes += await this.#sizeOf(segment);
    return bytes;
  }

  /** Replaces the files of whole spans by one pack with these blocks, or by nothing if there are none. */
  async rewrite(
    { start, end }: Pick<Span, 'start' | 'end'>,
    addresses: Float64Array,
    blocks: AsyncIterable<Buffer> | Buffer[],
  ): Promise<void> {
    const old = this.#list.slice(this.#indexOf(start - 1) + 1, this.#indexOf(end - 1) + 1);
    const added: Segment[] = [];
    if (addresses.length > 0) {
      const rewrite = Math.max(0, ...old.map((segment) => (segment instanceof Pack ? segment.rewrite + 1 : 0)));
      const pack = new Pack(this.#files, this.indexes, this.directory, start, end, rewrite);
      await pack.create(addresses, blocks);
      added.push(pack);
    }
    const from = this.#indexOf(start - 1) + 1;
    const since = this.#list.slice(from, this.#indexOf(end - 1) + 1);
    const replaced = new Set(old);
    this.#list.splice(from, since.length, ...added, ...since.filter((segment) => !replaced.has(segment)));
    // Listed first: a pack that is there and not listed might overlap a later one, and displace it at start-up.
    if (added.length > 0) await this.#files.syncDirectory(this.directory);
    for (const segment of old) {
      if (segment === this.#active) this.#active = undefined;
      this.#unsynced.delete(segment.path);
      await segment.remove(this.platform.clock);
    }
  }

  /**
   * A sync takes half as long when the file has not grown. Zeros written ahead double the bytes written, so only a
   * log of many small syncs gets them.
   */
  #padIfSyncedOften(): void {
    const padBytes = this.platform.limits.segmentBytes / 32;
    const isSmall = this.#bytesSinceSync > 0 && this.#bytesSinceSync < padBytes / 8;
    this.#smallSyncs = isSmall ? this.#smallSyncs + 1 : 0;
    this.#bytesSinceSync = 0;
    if (this.#smallSyncs < SMALL_SYNCS_BEFORE_PADDING || this.#files.room() !== 'ample') return;
    try {
      this.#active?.pad(this.#end, padBytes);
    } catch (error) {
      if (codeOf(error) !== 'no-space') throw error;
    }
  }

  #indexOf(address: LogAddress): number {
    return lastAtMost(this.#list.length, (index) => this.#list[index]?.start, address);
  }

  #sizeOf(segment: Segment): Promise<number> {
    return segment === this.#list.at(-1) ? segment.size() : segment.finalSize();
  }

  #layerAt(address: LogAddress): { owner: Segments; end: LogAddress } {
    const depth = lastAtMost(this.#layers.length, (index) => this.#layers[index]?.address, address);
    return { owner: this.#layers[depth]?.segments ?? this, end: this.#layers[depth + 1]?.address ?? Infinity };
  }

  #find(address: LogAddress): { owner: Segments; segment: Segment | undefined; end: LogAddress } {
    const { owner, end } = this.#layerAt(address);
    const index = owner.#indexOf(address);
    return { owner, segment: owner.#list[index], end: Math.min(owner.#list[index + 1]?.start ?? Infinity, end) };
  }

  /** Undefined where the file is damaged, gone or unreadable. */
  async #reading<Result>(file: SegmentFile, read: Promise<Result>): Promise<Result | undefined> {
    file.readers++;
    try {
      return await read;
    } catch (error) {
      if (isDriveError(error)) this.readErrors++;
      if (codeOf(error) === 'damaged' || codeOf(error) === 'ENOENT' || isDriveError(error)) return undefined;
      if (error instanceof CloudfsError) throw error;
      throw new CloudfsError('unavailable', `${file.path} cannot be read just now: ${messageOf(error)}`);
    } finally {
      file.readers--;
    }
  }
}
