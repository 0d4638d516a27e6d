import { dirname } from 'node:path';
import type { Members } from '../api/disk.ts';
import { CloudfsError, codeOf } from '../api/errors.ts';
import { type DiskId, diskIdSchema } from '../api/ids.ts';
import { damaged } from '../platform/format.ts';
import { Serial } from '../platform/serial.ts';
import { collect, LIVE_SHARE } from '../engine/collection/collector.ts';
import { retainForBranches } from '../engine/history/retention.ts';
import { type BranchPoint, Storage } from '../engine/storage.ts';
import { traceOf } from '../engine/tier-state.ts';
import type { Host } from './host.ts';
import { type RecordFields, ReplicaRecord } from './record.ts';
import { Replica } from './replica.ts';
import type { TierPort } from './tier-port.ts';
import { collectionSpend } from './maintenance.ts';

const KEY_PATTERN = /^[0-9a-f]{40}-[0-9a-f]{16}$/;
const PARALLEL_OPENS = 8;

export type NewReplica = Pick<RecordFields, 'condition' | 'token' | 'incarnation'> & { base?: BranchPoint | undefined };

function diskOf(key: string): DiskId {
  return diskIdSchema.parse(key.slice(0, 40));
}

function rankOf({ condition }: Replica): number {
  return condition === 'retired' ? 0 : condition === 'replaced' ? 1 : condition === 'removed' ? 2 : 3;
}

/** The replicas on this host: each in a directory of its own, named for its disk and a random token. */
export class Replicas {
  readonly #watchers: ((replica: Replica) => void)[] = [];
  readonly #byDisk = new Map<DiskId, Replica[]>();
  /** Making and deleting directories, one at a time. */
  readonly #changes = new Serial();
  readonly #leaving = new Set<Replica>();
  readonly #trims = new Set<Promise<void>>();
  readonly #shrinks = new WeakMap<Storage, Promise<void>>();
  /** Replicas whose deletion failed, as it may on a full host. */
  readonly #unfinished = new Set<Replica>();
  #closed = false;

  constructor(
    private readonly host: Host,
    private readonly directory: string,
    readonly tier: TierPort,
  ) {}

  /** The replica that stands for a disk here. A copy hides a tombstone, and a successor the one that it replaces. */
  get(disk: DiskId): Replica | undefined {
    let best: Replica | undefined;
    for (const replica of this.#byDisk.get(disk) ?? []) if (rankOf(replica) > (best ? rankOf(best) : 0)) best = replica;
    return best;
  }

  /** `watcher` is called whenever a replica may have changed, appeared or gone. */
  watch(watcher: (replica: Replica) => void): void {
    this.#watchers.push(watcher);
  }

  all(): Replica[] {
    return [...this.#byDisk.keys()].flatMap((disk) => this.get(disk) ?? []);
  }

  /** Reads every directory before it changes any, so that a newer format is refused untouched. */
  async load(): Promise<void> {
    const { files } = this.host.platform;
    await files.makeDirectory(this.directory);
    // The last process may have been killed between making a directory and syncing its name.
    await this.#syncDirectories();
    const records = new Map<string, ReplicaRecord | undefined>();
    for (const key of await files.list(this.directory)) {
      if (KEY_PATTERN.test(key)) records.set(key, await ReplicaRecord.load(files, `${this.directory}/${key}`));
    }
    const loaded = new Map<string, Replica>();
    const load = async (key: string): Promise<Replica | undefined> => {
      if (loaded.has(key) || !records.has(key)) return loaded.get(key);
      const record = records.get(key);
      const base = record?.fields.base;
      const parent = base && (await load(base.key));
      const branchPoint = base && parent ? { ...base, storage: parent.storage } : undefined;
      const replica = this.#register(key, branchPoint, record ?? (await this.#recordForOrphan(key)));
      loaded.set(key, replica);
      if (replica.condition === 'replaced')
        Object.assign(replica, { broken: true, fault: 'It is damaged, and awaits rebuilding.' });
      try {
        await replica.storage.load();
        if (!record && replica.condition !== 'retired') throw damaged(`The file ${key}/replica is damaged.`);
      } catch (error) {
        if (codeOf(error) !== 'damaged') throw error;
        replica.fail(error);
      }
      return replica;
    };
    for (const key of records.keys()) await load(key);
    const waiting = [...loaded.values()];
    const openAll = async (): Promise<void> => {
      for (let replica; (replica = waiting.shift());) await this.#open(replica);
    };
    await Promise.all(Array.from({ length: PARALLEL_OPENS }, openAll));
    for (const replica of loaded.values()) this.#trim(replica);
  }

  /**
   * Makes a replica, unless the disk has one here already. One that is broken is set aside, and a copy may
   * take the place of a tombstone. `fill` writes its first entries, if it starts with any.
   */
  add(disk: DiskId, { base, ...fields }: NewReplica, fill?: (replica: Replica) => Promise<void>): Promise<Replica> {
    return this.#changes.run(async () => {
      const { files, random } = this.host.platform;
      const existing = this.get(disk);
      if (existing && !existing.broken && !(existing.condition === 'removed' && fields.condition === 'copy')) {
        throw new CloudfsError('conflict', `This host already has a replica of disk ${disk}.`);
      }
      if (base && this.ownerOf(base.storage)?.isGone !== false) {
        throw new CloudfsError('not-found', 'The parent disk has just been removed from this host.');
      }
      if (existing?.broken) await existing.restart(() => this.#saveAnew(existing, { condition: 'replaced' }));
      const key = `${disk}-${random.token()}`;
      const record = this.#newRecord(key, fields, base);
      const replica = this.#register(key, base, record);
      replica.fault = existing?.fault ?? null;
      const make = async (): Promise<void> => {
        await files.makeDirectory(replica.storage.directory);
        await record.save();
        await files.syncDirectory(this.directory);
        await fill?.(replica);
      };
      try {
        await replica.restart(make, { fresh: true });
      } catch (error) {
        await replica.restart(() => Promise.resolve(void (record.fields.condition = 'retired')));
        this.#trim(replica);
        throw error;
      }
      return replica;
    });
  }

  /** Deletes a replica's data, as soon as no branch here reads it. `removed` leaves a tombstone. */
  async remove(replica: Replica, condition: 'removed' | 'retired'): Promise<void> {
    if (this.#leaving.has(replica)) return replica.waiters.until(() => !this.#leaving.has(replica));
    if (this.ownerOf(replica.storage) !== replica) return;
    this.#leaving.add(replica);
    try {
      const { lastState: state } = replica;
      const { family, left, forked } = state?.tier ?? {};
      // A copy that has not forked yet owns nothing in the store.
      const isOwner = condition === 'removed' && state && family && !replica.record.fields.copied;
      const stored = isOwner ? { stored: { family, ...traceOf(state), left, isForked: !!forked } } : {};
      await replica.restart(() => this.#noteEnd(replica, { condition, ...stored }));
      replica.fault = null;
      replica.broken = false;
      await this.#eraseIfUnused(replica);
      await this.#dropReplaced(replica.disk);
    } catch (error) {
      this.#unfinished.add(replica);
      throw error;
    } finally {
      this.#leaving.delete(replica);
      replica.stepped();
    }
  }

  /** Tries again the deletions that failed. */
  sweep(): void {
    const unfinished = [...this.#unfinished];
    this.#unfinished.clear();
    for (const replica of unfinished) {
      if (replica.condition === 'removed' || replica.condition === 'retired')
        void this.#inBackground(replica, this.remove(replica, replica.condition));
    }
  }

  /** Open files outlive their directory, so a replica that was deleted from under the node would go on serving. */
  async failDeleted(): Promise<void> {
    const open = this.all().filter(({ volume }) => volume);
    const present = new Set(await this.host.platform.files.list(this.directory));
    const missing = open.filter(({ storage }) => !present.has(storage.key));
    if (missing.length > 0) await this.host.drive.requireWorking();
    for (const replica of missing) if (replica.volume) replica.fail(damaged(`${replica.storage.directory} is gone.`));
  }

  async close(): Promise<void> {
    this.#closed = true;
    await this.#changes.drained();
    await Promise.allSettled([...this.#byDisk.values()].flat().map((replica) => replica.shutDown()));
    await Promise.allSettled(this.#trims);
  }

  ownerOf(storage: Storage): Replica | undefined {
    return this.#byDisk.get(diskOf(storage.key))?.find((replica) => replica.storage === storage);
  }

  /** What broke it may be that its files were deleted. */
  async #saveAnew({ storage, record }: Replica, change: Partial<RecordFields>): Promise<void> {
    const { files } = this.host.platform;
    for (const directory of [this.directory, storage.directory]) await files.makeDirectory(directory);
    await record.save(change);
    await files.syncDirectory(storage.directory);
    await this.#syncDirectories();
  }

  /** Makes the name of every replica's directory durable, and that of the one which holds them. */
  async #syncDirectories(): Promise<void> {
    const { files } = this.host.platform;
    for (const directory of [this.directory, dirname(this.directory)]) await files.syncDirectory(directory);
  }

  /** Its directory may have been deleted, or never made. */
  async #noteEnd(replica: Replica, change: Partial<RecordFields>): Promise<void> {
    try {
      await replica.record.save(change);
    } catch (error) {
      if (codeOf(error) !== 'ENOENT' || this.host.drive.trouble !== null) throw error;
      await this.#saveAnew(replica, change);
    }
  }

  #newRecord(key: string, fields: Omit<NewReplica, 'base'>, base: BranchPoint | undefined): ReplicaRecord {
    const { files, clock } = this.host.platform;
    return new ReplicaRecord(files, `${this.directory}/${key}`, {
      ...fields,
      base: base ? { key: base.storage.key, address: base.address, version: base.version } : null,
      term: 0,
      votedFor: null,
      synced: 0,
      durable: 0,
      suspect: false,
      origin: null,
      restored: false,
      copied: false,
      stagedFor: 0,
      scrubbedAt: clock.wallMs(),
      stored: null,
    });
  }

  /** The record is the first file to be made and the last to go, so a directory with more has lost it. */
  async #recordForOrphan(key: string): Promise<ReplicaRecord> {
    const { files, random } = this.host.platform;
    const hasData = (await files.list(`${this.directory}/${key}`)).some((name) => name !== 'replica');
    return this.#newRecord(
      key,
      { condition: hasData ? 'member' : 'retired', token: random.token(), incarnation: null },
      undefined,
    );
  }

  #register(key: string, base: BranchPoint | undefined, record: ReplicaRecord): Replica {
    const disk = diskOf(key);
    const storage = new Storage(this.host.resources, `${this.directory}/${key}`, key, base);
    const replica = new Replica(
      this.host,
      disk,
      storage,
      record,
      { stepped: (changed) => this.#stepped(changed) },
      this.tier,
    );
    this.#byDisk.set(disk, [...(this.#byDisk.get(disk) ?? []), replica]);
    return replica;
  }

  async #open(replica: Replica): Promise<void> {
    try {
      await replica.restart();
    } catch (error) {
      if (codeOf(error) === 'newer-format') throw error;
      replica.fail(error);
    }
  }

  #stepped(replica: Replica): void {
    const { volume, disk } = replica;
    if (volume && replica.consensus && !this.#leaving.has(replica)) {
      const { removedEnd, members } = volume.state;
      if (removedEnd !== null && removedEnd <= volume.durable) this.#announceRemoval(replica, members);
    }
    const whole = replica.fault === null && (replica.isVoter || (replica.condition === 'copy' && volume !== undefined));
    if (whole && this.#byDisk.get(disk)?.some(({ condition }) => condition === 'replaced')) {
      void this.#inBackground(replica, this.#dropReplaced(disk));
    }
    for (const watcher of this.#watchers) watcher(replica);
  }

  #announceRemoval(replica: Replica, { voters, learners }: Members): void {
    const { disk } = replica;
    for (const { host } of [...voters, ...learners]) {
      if (host !== this.host.id) this.host.network.send(host, 'control', { type: 'removed', disk });
    }
    // Later, so that whoever waits for the entry hears of it before the primary ends.
    this.#leaving.add(replica);
    this.host.platform.clock.soon(() => {
      this.#leaving.delete(replica);
      void this.#inBackground(replica, this.remove(replica, 'removed'));
    });
  }

  async #dropReplaced(disk: DiskId): Promise<void> {
    for (const replica of this.#byDisk.get(disk) ?? []) {
      if (replica.condition === 'replaced' && !this.#leaving.has(replica)) await this.remove(replica, 'retired');
    }
  }

  #trim(replica: Replica): void {
    if (replica.condition === 'retired' || replica.condition === 'removed')
      void this.#inBackground(replica, this.#eraseIfUnused(replica));
  }

  /** The result never rejects. */
  #inBackground(replica: Replica, job: Promise<void>): Promise<void> {
    const tracked = job
      .catch((error: unknown) => {
        this.#unfinished.add(replica);
        if (!this.#closed) this.host.logger.warn({ err: error }, 'Could not free the space of a replica yet');
      })
      .then(() => void this.#trims.delete(tracked));
    this.#trims.add(tracked);
    return tracked;
  }

  async #eraseIfUnused(replica: Replica): Promise<void> {
    const { storage, disk } = replica;
    const erased = await this.#changes.run(async () => {
      const known = this.#byDisk.get(disk) ?? [];
      if (this.#closed || !known.includes(replica) || storage.branches.size > 0) return false;
      await replica.waiters.until(() => !replica.receiving);
      await this.#shrinks.get(storage);
      // Its last branch may have gone while its own removal is still being noted.
      await replica.record.saved();
      await storage.erase();
      if (replica.condition === 'removed') {
        if (replica.record.fields.base) await replica.record.save({ base: null });
        return true;
      }
      await this.host.platform.files.remove(storage.directory);
      const others = known.filter((other) => other !== replica);
      if (others.length > 0) this.#byDisk.set(disk, others);
      else this.#byDisk.delete(disk);
      return true;
    });
    for (const watcher of this.#watchers) watcher(replica);
    if (!erased) {
      const earlier = this.#shrinks.get(storage) ?? Promise.resolve();
      this.#shrinks.set(
        storage,
        this.#inBackground(
          replica,
          earlier.then(() => this.#shrink(storage)),
        ),
      );
      return;
    }
    const parent = storage.base && this.ownerOf(storage.base.storage);
    if (parent?.condition === 'retired' || parent?.condition === 'removed')
      await this.#inBackground(parent, this.#eraseIfUnused(parent));
    else parent?.maintenance?.checkpointed();
  }

  /** Frees what the branches of a replica that is gone do not read. */
  async #shrink(storage: Storage): Promise<void> {
    const isOver = (): boolean => this.#closed || storage.branches.size === 0;
    const release = await this.host.collectionTurn(isOver);
    const checkRunning = (): void => {
      if (isOver()) throw new CloudfsError('unavailable', 'The replica has been closed.');
    };
    try {
      checkRunning();
      await retainForBranches(storage);
      if (storage.manifest.debtBytes === 0) return;
      if (!(await collect(storage, LIVE_SHARE.thorough, false, collectionSpend(this.host, checkRunning)))) return;
      await storage.commit((manifest) => ({ manifest: { ...manifest, debtBytes: 0 } }));
    } catch (error) {
      if (!isOver()) throw error;
    } finally {
      release();
    }
  }
}
