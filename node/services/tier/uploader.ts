import { CloudfsError, codeOf, messageOf } from '../../api/errors.ts';
import type { LogAddress } from '../../api/ids.ts';
import type { Scrub } from '../../api/node-procedures.ts';
import type { Lineage } from '../../engine/log/tiering.ts';
import type { AuditDepth } from '../../api/tier.ts';
import { DamagedDatabase } from '../../platform/format.ts';
import { nextTurn } from '../../platform/platform.ts';
import { Serial } from '../../platform/serial.ts';
import type { Host } from '../../replica/host.ts';
import { notPrimary, type Primary } from '../../replica/primary.ts';
import type { Replica } from '../../replica/replica.ts';
import { collectionSpend } from '../../replica/maintenance.ts';
import type { Spend } from '../../engine/collection/moving.ts';
import { AlreadyCollected } from '../../engine/integrity/healer.ts';
import { headOf } from '../../engine/state.ts';
import type { TierState } from '../../engine/tier-state.ts';
import { Audit, type AuditRequest } from './audit.ts';
import { WriteCeiling } from './write-ceiling.ts';
import { Bucket } from './bucket.ts';
import { Collection } from './collection.ts';
import { uploadImage } from './first-upload.ts';
import { ASTRAY, Journal } from './journal.ts';
import { recover } from './recovery.ts';
import { auditDue, collectedAt, collectionDue, type Depth, needsPrimary } from './schedule.ts';
import type { Transfers } from './transfers.ts';
import { type Upload, uploadLog } from './upload.ts';

/** A change waits for company for this share of the allowed lag. The rest is for its upload. */
const GATHER_SHARE = 1 / 3;
const RETRY_MS = { first: 250, longest: 5000 };
/** After a collection, the next waits this many times as long as that took. */
const COLLECTION_REST = 2;
const AUDIT_REST_MS = 30_000;
const MAX_SUSPECTS = 1024;

/** One kind of work, which runs one at a time and backs off when it fails. */
interface JobLane {
  running: Promise<void> | undefined;
  notBefore: number;
  retryMs: number;
  fault: string | null;
}

function newLane(): JobLane {
  return { running: undefined, notBefore: -Infinity, retryMs: RETRY_MS.first, fault: null };
}

/** One primary's work for the store, for one term and in one lineage: it decides when to upload, collect and audit. */
export class Uploader {
  readonly #upload: Upload;
  readonly #stop = new AbortController();
  readonly #uploads = newLane();
  readonly #collections = newLane();
  readonly #audits = newLane();
  readonly #recoveries = new Serial();
  /** Set if an audit is due, whatever the age of the last. */
  #doubts: Omit<AuditRequest, 'depth'> | undefined;
  #auditRestMs = 0;
  #acceptsLoss = false;
  /** A collection deletes what a check is about to read. */
  readonly #maintenance = new Serial();
  /** The log is to be stored up to here, even if that takes a small object. */
  #goal: LogAddress = 0;
  /** When the first change beyond the goal was noticed. A new primary's are as old as may be. */
  #changedAt: number | undefined = -Infinity;

  /** `collectionTurns` is the host's: one collection runs at a time, which bounds their memory. */
  constructor(
    private readonly host: Host,
    private readonly replica: Replica,
    readonly primary: Primary,
    tier: TierState,
    transfers: Transfers,
    private readonly collectionTurns: Serial,
  ) {
    const backlog = new WriteCeiling(host, primary, transfers.objectBytes);
    const journal = new Journal(host, primary, new Bucket(host, this.#stop.signal), tier, {
      committed: () => {
        this.#uploads.fault = null;
        backlog.committed();
      },
      doubted: () => this.suspect([]),
    });
    this.#upload = { host, journal, transfers, backlog, suspect: (objects) => this.suspect(objects) };
    backlog.update();
  }

  get lineage(): Lineage {
    return this.#upload.journal.lineage;
  }

  /** Why the last upload, audit or collection failed, until one gets through. */
  get fault(): string | null {
    const { isAstray } = this.#upload.journal;
    return this.#uploads.fault ?? (isAstray ? ASTRAY : null) ?? this.#audits.fault ?? this.#collections.fault;
  }

  /** Starts whatever is due. Returns whether to call it again soon. */
  tick(): boolean {
    const { primary, host } = this;
    const { volume } = primary;
    const { tier, end } = volume.state;
    if (!tier || primary.ended) return false;
    const now = host.platform.clock.now();
    const storedEnd = tier.stored?.head ? tier.stored.end : undefined;
    this.#changedAt = tier.changedEnd > Math.max(this.#goal, storedEnd ?? 0) ? (this.#changedAt ?? now) : undefined;
    if (now - (this.#changedAt ?? now) >= host.policy.storeLagMs * GATHER_SHARE) {
      this.#goal = tier.changedEnd;
      this.#changedAt = undefined;
    }
    // Only a `stored` entry that directly follows what it covers ends its segment, and so lets that be evicted.
    if (storedEnd !== undefined && storedEnd >= tier.changedEnd && volume.storage.segments.isDeepInSegment(storedEnd))
      this.#goal = Math.max(this.#goal, tier.storedAt);
    this.#upload.backlog.update();
    const isBehind = storedEnd === undefined || storedEnd < Math.max(this.#goal, volume.storage.floor);
    if (isBehind || this.#upload.journal.isAstray || end - storedEnd >= this.#upload.transfers.objectBytes)
      this.#start(this.#uploads, () => this.#store());
    const depth = collectionDue(volume);
    if (depth) this.#start(this.#collections, () => this.#collectInTurn(depth));
    else if (!this.#collections.running) this.#collections.fault = null;
    const isAuditDue = !!tier.stored?.collected && (!!this.#doubts || !!this.#audits.fault || auditDue(volume));
    if (isAuditDue) this.#start(this.#audits, () => this.#auditInTurn());
    const isRunning = [this.#uploads, this.#collections].some(({ running }) => running !== undefined);
    const isBusy = isBehind || isAuditDue || this.#upload.journal.isAstray || needsPrimary(volume) || isRunning;
    // The followers elect another primary if they see work for the store and hear from none.
    if (isBusy || this.#holdsMoreThanFollowers) primary.isCurrent();
    return isBusy || this.#holdsMoreThanFollowers;
  }

  /** Starts on what the store lacks now. */
  hurry(): void {
    this.#changedAt = this.#uploads.notBefore = this.#collections.notBefore = -Infinity;
    this.tick();
  }

  /** Resolves once the store is free of the garbage below the floor. */
  collectNow(): Promise<void> {
    return this.#maintain(async () => {
      const { version, end } = this.#upload.journal.contents;
      const { floor } = this.primary.volume.storage;
      // Otherwise an earlier primary has collected further, or the first upload is not through.
      if (version && floor >= version.base.state.end && floor <= end) await this.#collect('thorough');
    });
  }

  /** A replica could not read these objects, or the manifest. It has the log from `from` on. */
  suspect(objects: string[], from = 0): void {
    const { suspects, boundaries } = (this.#doubts ??= { suspects: new Set(), boundaries: new Set() });
    for (const name of suspects.size < MAX_SUSPECTS ? objects : []) suspects.add(name);
    if (boundaries.size < MAX_SUSPECTS) boundaries.add(from);
    this.replica.stepped();
  }

  /** If the store has lost the manifest, goes on without the evicted data that no replica has. */
  acceptLoss(): void {
    this.#acceptsLoss = this.#upload.journal.isAstray;
    this.hurry();
  }

  /**
   * Checks the store, and mends it. What cannot be mended is noted in the log. A listing leaves out the keys, which all
   * disks share: `status` has each host see to them once.
   */
  audit(depth: AuditDepth, spend: Spend = () => nextTurn(this.host.platform.clock)): Promise<Scrub> {
    const { journal } = this.#upload;
    const audit = async (): Promise<Scrub> => {
      const doubts = this.#doubts ?? { suspects: new Set<string>(), boundaries: new Set<LogAddress>() };
      if (!journal.stored?.collected)
        throw new CloudfsError(
          'unavailable',
          `The disk is not in the store yet. ${this.fault ?? 'Try again when it is.'}`,
        );
      this.#doubts = undefined;
      let healed = depth === 'list' ? 0 : await journal.bucket.sealed.keys.mend();
      if (!(await journal.checkManifest())) {
        await (journal.isAstray ? this.#recover() : journal.commit((contents) => contents));
        healed++;
      }
      if (!journal.manifest) throw new CloudfsError('unavailable', ASTRAY);
      const result = await new Audit(this.#upload, journal.manifest, { ...doubts, depth }, spend).run();
      this.#audits.fault = null;
      return { ...result, healed: result.healed + healed };
    };
    return this.#maintain(audit).catch((error: unknown) => {
      this.suspect([]);
      // A version that has just expired. To a caller that code would say that this release makes no audits.
      throw codeOf(error) === 'not-found' ? new CloudfsError('unavailable', `${messageOf(error)} Try again.`) : error;
    });
  }

  /** Resolves once it has stopped writing to the store. */
  async stop(): Promise<void> {
    this.#stop.abort(notPrimary());
    await Promise.all([this.#uploads.running, this.#maintenance.drained(), this.#recoveries.drained()]);
  }

  /** A version that is being read here stays in the store, but only while this host is the one that collects. */
  get #holdsMoreThanFollowers(): boolean {
    const { storage, settled } = this.primary.volume;
    const { floor } = storage;
    return (
      floor < settled.horizon.address || storage.roots.some((root) => root.address < floor && storage.isHeld(root))
    );
  }

  #start(lane: JobLane, job: () => Promise<void>): void {
    const { clock } = this.host.platform;
    if (lane.running || clock.now() < lane.notBefore) return;
    const succeeded = (): void => void Object.assign(lane, { fault: null, retryMs: RETRY_MS.first });
    const failed = (error: unknown): void => {
      if (this.primary.ended) return;
      if (error instanceof DamagedDatabase) this.replica.rebuildIfPossible(error);
      if (lane.fault === null) this.host.logger.warn({ disk: this.replica.disk, err: error }, 'The store has to wait');
      lane.fault = messageOf(error);
      lane.notBefore = clock.now() + lane.retryMs;
      lane.retryMs = Math.min(2 * lane.retryMs, RETRY_MS.longest);
    };
    lane.running = job()
      .then(succeeded, failed)
      .finally(() => (lane.running = undefined));
  }

  /** A follower with the wrong store would otherwise have the right one listed without end. */
  async #auditInTurn(): Promise<void> {
    const healed = (await this.#upload.journal.bucket.sealed.keys.mend()) + (await this.audit('list')).healed;
    this.#auditRestMs = healed > 0 ? 0 : Math.min(Math.max(2 * this.#auditRestMs, RETRY_MS.first), AUDIT_REST_MS);
    this.#audits.notBefore = this.host.platform.clock.now() + this.#auditRestMs;
  }

  /** Comes before every job. */
  #recover(): Promise<void> {
    const { journal } = this.#upload;
    return this.#recoveries.run(async () => {
      if (this.replica.record.fields.copied) await this.primary.flush();
      if (this.replica.record.fields.copied)
        throw new CloudfsError('unavailable', 'The disk has yet to get a prefix of its own.');
      await journal.load();
      if (!journal.isAstray) return;
      await recover(this.#upload, this.#acceptsLoss);
      this.#acceptsLoss = false;
      this.#uploads.fault = null;
      this.suspect([]);
    });
  }

  async #store(): Promise<void> {
    const { journal, backlog } = this.#upload;
    const { state, storage } = this.primary.volume;
    backlog.began();
    try {
      await this.#recover();
      const before = journal.contents;
      if (!before.version || before.end < storage.floor) await uploadImage(this.#upload);
      const { version } = journal.contents;
      if (version && version.state.end >= storage.floor) await uploadLog(this.#upload, version.state, () => this.#goal);
      backlog.ended(false);
    } catch (error) {
      backlog.ended(true);
      // After `force`, the old incarnation may have collected history that was evicted here. An image passes over it.
      if (error instanceof AlreadyCollected && state.historySince !== null) {
        this.primary.command({
          kind: 'horizon',
          point: { ...headOf(state), address: state.end },
          nextTime: state.versionTime,
        });
      }
      throw error;
    }
  }

  #maintain<Result>(job: () => Promise<Result>): Promise<Result> {
    return this.#maintenance.run(async () => {
      try {
        await this.#recover();
        return await job();
      } catch (error) {
        throw codeOf(error) === 'not-primary'
          ? new CloudfsError('unavailable', 'The primary changed. Try again.')
          : error;
      }
    });
  }

  async #collectInTurn(depth: Depth): Promise<void> {
    const { clock } = this.host.platform;
    const { tier } = this.primary.volume.state;
    if (!tier?.stored?.collected && !tier?.from?.copy) return this.#maintain(() => this.#settle());
    const collect = async (): Promise<void> => {
      const startedAt = clock.now();
      await this.#maintain(() => this.#collect(depth));
      this.#collections.notBefore = clock.now() + COLLECTION_REST * (clock.now() - startedAt);
    };
    return this.collectionTurns.run(collect);
  }

  /** After its first version a lineage claims what it has, which lets its parent be removed. */
  async #settle(): Promise<void> {
    const { journal } = this.#upload;
    const { version, objects } = journal.contents;
    if (!version) return;
    await journal.claim();
    const depth = objects.every(({ name }) => name.includes(journal.lineage)) ? 'thorough' : 'busy';
    const { roots, state } = version.base;
    await journal.note({ collected: collectedAt(roots, state, depth, this.host.resources.time.now()) });
  }

  #collect(depth: Depth): Promise<void> {
    const { tier } = this.primary.volume.state;
    const copy = !tier?.stored?.collected && tier?.from?.copy === true;
    const paced = collectionSpend(this.host, () => this.#stop.signal.throwIfAborted());
    // Somebody is waiting for a restore.
    const spend: Spend = (bytes) => paced(copy ? 0 : bytes);
    return Collection.with(this.#upload, spend, (collection) => collection.collect(depth, copy));
  }
}
