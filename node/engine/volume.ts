// One replica's open log with its block map: appending, syncing and checkpoints.
import type { Point } from '../api/disk.ts';
import { CloudfsError, codeOf } from '../api/errors.ts';
import type { LogAddress } from '../api/ids.ts';
import { Inheritance } from './clone/inheritance.ts';
import { blocksAreIntact, changesContent, continues, type Entry } from './log/entry.ts';
import { readEntries } from './log/reader.ts';
import type { BlockMap } from './map/block-map.ts';
import type { PageId } from './map/page.ts';
import { damaged } from '../platform/format.ts';
import { nextTurn, type Put } from '../platform/platform.ts';
import { Serial } from '../platform/serial.ts';
import { Encryption } from './encryption.ts';
import { Ages } from './history/ages.ts';
import { Head, holdPoint } from './head.ts';
import { pinnedPoints, type State } from './state.ts';
import { type HeldRoot, type Storage, withRoot } from './storage.ts';
import { Versions } from './history/versions.ts';

/** Bounds the replay of a log of small entries, as `checkpointBytes` does for large ones. */
const CHECKPOINT_VERSIONS = 32_768;
/** How far the log may run past a checkpoint that is due, as a multiple of `checkpointBytes`. */
const MAX_CHECKPOINTS_BEHIND = 2;
/** Changes to a map that are too few to store for the sake of other maps. */
const FEW_CHANGED_BYTES = 256 * 1024;

/** What a replica noted outside its log, and how far to trust the log. */
export interface Marks {
  synced: LogAddress;
  durable: LogAddress;
  /** Entries from here on are ignored. */
  limit: LogAddress;
}

export interface VolumeEvents {
  checkpointed(): void;
  failed(error: unknown): void;
}

interface Checkpoint {
  state: State;
  puts: Put[];
  borrowed: HeldRoot[];
}

/** One replica's log and block map. Entries apply as they are appended; checkpoints follow the durable mark. */
export class Volume {
  readonly state: State;
  readonly map: BlockMap;
  readonly versions: Versions;
  readonly ages = new Ages();
  /** The state at the last checkpoint, which is durable. */
  settled: State;
  synced: LogAddress;
  durable: LogAddress;
  syncFailure = false;
  /** The replay ended where the drive would not read, so the log may go on from there. */
  isCutShort = false;
  /** Set once it is open. A checkpoint that fails before then stays frozen, and is tried again. */
  events: VolumeEvents | undefined;
  readonly #head: Head;
  readonly #syncs = new Serial();
  #frozen: Checkpoint | undefined;
  #saving: Promise<void> | undefined;
  #checkpointWanted = false;
  #closed = false;

  private constructor(
    readonly storage: Storage,
    marks: Marks,
  ) {
    const checkpoint = storage.roots.findLast(({ address }) => address === storage.manifest.latest);
    if (!checkpoint) throw damaged(`The database has no checkpoint for ${storage.directory}.`);
    if (storage.segments.collectedTo > storage.floor) {
      throw damaged(`The database is older than the files in ${storage.directory}.`);
    }
    this.#head = new Head(storage, checkpoint);
    this.state = this.#head.state;
    this.map = this.#head.map;
    const { source, key } = this.state;
    const { resources } = storage;
    if (key) (storage.encryption ??= new Encryption(resources, key)).wrapped = key;
    if (source) {
      const image = storage.encryption?.openImage(source) ?? resources.openImage(source, resources.cache);
      storage.inheritance ??= new Inheritance(image, source.size);
    }
    this.settled = structuredClone(this.state);
    this.versions = new Versions(storage);
    this.synced = Math.max(checkpoint.address, marks.synced);
    this.durable = Math.max(checkpoint.address, marks.durable);
  }

  /**
   * Loads the last checkpoint and replays the entries after it, up to the first that is damaged. It changes
   * no file: the caller compares the end with its marks, and calls `cutTail` before it appends.
   */
  static async open(storage: Storage, marks: Marks): Promise<Volume> {
    const volume = new Volume(storage, marks);
    try {
      await volume.#replay(marks.limit);
    } catch (error) {
      await volume.close();
      throw error;
    }
    volume.synced = Math.min(volume.synced, volume.state.end);
    volume.durable = Math.min(volume.durable, volume.state.end);
    // Ahead of need, so that no failover waits for it. Whoever needs the key hears why it does not open.
    storage.encryption?.unlock().catch(() => undefined);
    return volume;
  }

  /** Removes whatever follows the last entry, and syncs the entries that recovery found. */
  async cutTail(): Promise<void> {
    await this.storage.segments.truncate(this.state.end);
    if (this.synced === this.state.end) return;
    this.storage.segments.distrust(this.synced);
    await this.sync();
  }

  /** Applies entries that were appended straight to the segments, and are durable up to `end`. */
  async catchUp(end: LogAddress): Promise<void> {
    this.synced = this.durable = end;
    await this.#replay(end);
    if (this.state.end < end) throw damaged(`The entry at address ${this.state.end} is damaged.`);
  }

  /** How far the log is both durable and synced here, and so safe from an election and from a power cut. */
  get stable(): LogAddress {
    return Math.min(this.durable, this.synced);
  }

  /** Writes should wait: checkpoints have fallen behind, and start-up time and memory would grow. */
  get congested(): boolean {
    const { platform, resources } = this.storage;
    return (
      this.state.end - this.settled.end > (1 + MAX_CHECKPOINTS_BEHIND) * platform.limits.checkpointBytes ||
      this.map.changedBytes > 2 * resources.pages.changedBytesToStore
    );
  }

  /** A checkpoint waits for nothing but this host's own disk. */
  get isCheckpointing(): boolean {
    return this.#frozen !== undefined && this.#frozen.state.end <= this.durable;
  }

  isReadyFor(entry: Entry): boolean {
    return this.#head.isReadyFor(entry);
  }

  async readyFor(entry: Entry): Promise<HeldRoot | undefined> {
    await this.sync();
    return this.#head.readyFor(entry);
  }

  /** After `no-space` nothing has changed. After any other error the volume must be closed. */
  append(entry: Entry): void {
    if (!continues(entry, this.state)) throw damaged(`The entry at ${entry.address} does not continue the log.`);
    this.storage.segments.append(entry);
    this.#apply(entry);
  }

  /** After an error the volume must be closed: a sync that is tried again may succeed with the data lost. */
  sync(): Promise<void> {
    return this.#syncs.run(async () => {
      const { end } = this.state;
      if (end <= this.synced) return;
      if (this.#closed) throw new CloudfsError('unavailable', 'The replica has been closed. Try again.');
      try {
        await this.storage.segments.sync();
      } catch (error) {
        this.#closed = this.syncFailure = true;
        this.events?.failed(error);
        throw error;
      }
      this.synced = end;
      this.#checkpoint();
    });
  }

  markDurable(address: LogAddress): void {
    if (address <= this.durable) return;
    this.durable = address;
    this.#checkpoint();
  }

  /** Starts a checkpoint of the present state. Resolves once no checkpoint can be stored without more news. */
  async checkpoint(): Promise<void> {
    this.#checkpointWanted = true;
    this.#checkpoint();
    // The second is for a checkpoint that had to wait for the first.
    await this.#saving;
    await this.#saving;
  }

  /** Holds a root of a durable version. */
  async hold(point: Point): Promise<HeldRoot> {
    // A stored root must not outlive the blocks that it refers to.
    if (point.address > this.synced) await this.sync();
    const near = point.version === this.state.version || point.version === this.#frozen?.state.version;
    // A checkpoint gives that root without reading the log again.
    if (near && !this.storage.roots.some(({ version }) => version === point.version)) await this.checkpoint();
    return holdPoint(this.storage, point);
  }

  /** The versions that must stay, whether or not the entries that are not durable yet survive. */
  get pinned(): Point[] {
    return [...pinnedPoints(this.settled), ...pinnedPoints(this.state)];
  }

  /** Waits for the IO under way. */
  async close(): Promise<void> {
    this.#closed = true;
    await this.#syncs.drained();
    await this.#saving;
    for (const hold of this.#frozen?.borrowed ?? []) hold.release();
    this.#head.close();
  }

  async #replay(limit: LogAddress): Promise<void> {
    // Below the synced mark a bad block is damage, which a read heals. Above it, the write was torn.
    const whole = (entry: Entry): boolean => entry.end <= this.synced || blocksAreIntact(entry);
    while (this.state.end < limit) {
      const {
        storage,
        state: { end },
      } = this;
      const { readErrors } = storage.segments;
      const reading = storage.isEvicted(end)
        ? storage.healer.headers(end, limit)
        : readEntries(storage.segments, end, limit, whole);
      const entries = await reading.catch((error: unknown) => {
        if (codeOf(error) === 'damaged') return [];
        throw error;
      });
      this.isCutShort = entries.length === 0 && storage.segments.readErrors > readErrors;
      if (entries.length === 0) return;
      for (const entry of entries) {
        if (!continues(entry, this.state)) return;
        const target = this.isReadyFor(entry) ? undefined : await this.#head.readyFor(entry);
        this.#apply(entry);
        target?.release();
      }
      await (this.congested ? this.#saving : undefined);
      await nextTurn(this.storage.platform.clock);
    }
  }

  #apply(entry: Entry): void {
    this.#head.apply(entry);
    if (changesContent(entry)) this.versions.add(entry, this.state);
    // Collection goes by the checkpoint, and a pin of the head finds its root there.
    const kind = entry.command?.kind;
    if (kind === 'pin' || kind === 'unpin' || kind === 'horizon' || kind === 'rollback') this.#checkpointWanted = true;
    if (kind === 'rewrap' && this.storage.encryption && this.state.key)
      this.storage.encryption.wrapped = this.state.key;
    this.#checkpoint();
  }

  #isCheckpointDue(): boolean {
    const { platform, resources } = this.storage;
    const { changedBytes } = this.map;
    return (
      this.#checkpointWanted ||
      this.state.end - this.settled.end >= platform.limits.checkpointBytes ||
      this.versions.recentCount >= CHECKPOINT_VERSIONS ||
      changedBytes >= resources.pages.changedBytesToStore ||
      (changedBytes >= FEW_CHANGED_BYTES && resources.pages.hasTooMuchUnstored)
    );
  }

  /** Freezes the head when a checkpoint is due, and stores that once it is both durable and synced here. */
  #checkpoint(): void {
    if (this.#saving || this.#closed) return;
    if (!this.#frozen && this.state.end > this.settled.end && this.#isCheckpointDue()) {
      this.map.freeze();
      const state = structuredClone(this.state);
      this.#frozen = { state, puts: this.versions.freeze(state.end), borrowed: this.#head.takeBorrowed() };
    }
    if (this.state.end === (this.#frozen?.state ?? this.settled).end) this.#checkpointWanted = false;
    if (this.#frozen && this.#frozen.state.end <= this.stable) {
      this.#saving = this.#save(this.#frozen);
    }
  }

  async #save({ state, puts, borrowed }: Checkpoint): Promise<void> {
    let page: PageId;
    try {
      const { root, pages } = await this.map.frozenPages();
      await this.storage.commit((manifest) => ({
        manifest: { ...withRoot(manifest, state, root), latest: state.end },
        state,
        pages,
        puts,
      }));
      page = root;
    } catch (error) {
      this.#saving = undefined;
      // Without room the checkpoint stays frozen, and is tried again with the next news.
      if (codeOf(error) !== 'no-space') this.events?.failed(error);
      return;
    }
    this.#head.borrow({ address: state.end, page, version: state.version, size: state.size });
    for (const hold of borrowed) hold.release();
    this.map.thaw();
    this.versions.thaw();
    this.settled = state;
    this.#frozen = this.#saving = undefined;
    if (!this.#closed) this.events?.checkpointed();
    this.#checkpoint();
  }
}
