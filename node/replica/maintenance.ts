import { CloudfsError, codeOf } from '../api/errors.ts';
import type { DiskId } from '../api/ids.ts';
import { nextTurn, type Timer } from '../platform/platform.ts';
import { EXPIRY_STEP } from '../engine/history/ages.ts';
import { collect, LIVE_SHARE } from '../engine/collection/collector.ts';
import type { Spend } from '../engine/collection/moving.ts';
import { applyRetention } from '../engine/history/retention.ts';
import type { Volume } from '../engine/volume.ts';
import { Serial } from '../platform/serial.ts';
import type { Consensus } from './consensus.ts';
import { expireHistory, expiryDueAt, noteAges } from './expiry.ts';
import type { Host } from './host.ts';
import type { ReplicaRecord } from './record.ts';

const TICK_MS = 500;
/** A disk that nobody has written for this long is at rest. */
const REST_MS = 4000;
/** A follower leaves the expiry of history to the primary for this long, and then has one elected. */
const FOLLOWER_DELAY_MS = 3000;
const RETRY_MS = 10_000;
const LEAST_SAVE_AGES_MS = 60_000;
/** The garbage that is worth a collection, as a share of the replica's files. */
const DEBT_SHARE = { busy: 0.5, thorough: 0.05 } as const;

/** For each byte that the disk takes meanwhile, a collection may move this many beyond its bandwidth, to keep up. */
const UNPACED_PER_WRITTEN = 2;
const PACING_STEP_SECONDS = 0.25;

interface MaintainedReplica {
  readonly disk: DiskId;
  readonly record: ReplicaRecord;
  readonly consensus: Consensus | undefined;
  readonly isVoter: boolean;
  noteMarks(): void;
  wake(): void;
  fail(error: unknown): void;
  rebuildIfPossible(error: unknown): void;
}

/** The background work on one open volume. It sets no timer while there is nothing to do. */
export class Maintenance {
  readonly #retention = new Serial();
  readonly #jobs = new Set<Promise<unknown>>();
  readonly #running = new Set<string>();
  /** A `distant` timer gives way to `poke`. */
  #timer: { distant: boolean; timer: Timer } | undefined;
  #seen: { version: string; at: number };
  /** The debt when the last collection for a busy disk began. */
  #debtCollected = 0;
  #retentionDue = true;
  #collectionDue = true;
  #notBefore = -Infinity;
  #agesSavedAt: number;
  #stopped = false;

  constructor(
    private readonly host: Host,
    private readonly replica: MaintainedReplica,
    private readonly volume: Volume,
  ) {
    this.#seen = { version: volume.state.version, at: host.platform.clock.now() };
    this.#agesSavedAt = this.#seen.at;
    volume.ages.restore(replica.record.fields.ages ?? [], volume.state.end, this.#seen.at);
    this.poke();
  }

  /** Something has happened to the replica. Cheap enough to call for every entry. */
  poke(): void {
    if (!this.#timer || this.#timer.distant) this.#schedule(TICK_MS, false);
  }

  checkpointed(): void {
    this.#retentionDue = true;
    this.#start('retention', () => this.#retain());
    this.poke();
  }

  /** The host is short of space, so smaller amounts of garbage are worth collecting. */
  pressed(): void {
    this.#collectionDue = true;
    this.poke();
  }

  /** Does all that is due, without pacing, and resolves when the space is free. */
  async collectNow(): Promise<void> {
    this.host.awaitedCollections++;
    try {
      await this.track(async () => {
        await this.volume.sync();
        await this.volume.checkpoint();
        await this.#retain();
        await this.#collect('thorough');
      });
    } finally {
      this.host.awaitedCollections--;
    }
  }

  /** Runs a job that uses the volume. `stop` waits for it, so it must call `checkRunning` often. */
  track<Result>(job: () => Promise<Result>): Promise<Result> {
    this.checkRunning();
    const result = job().finally(() => this.#jobs.delete(result));
    this.#jobs.add(result);
    return result;
  }

  checkRunning(): void {
    if (this.#stopped) throw new CloudfsError('unavailable', 'The replica has been closed. Try again.');
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    this.#timer?.timer.cancel();
    await Promise.allSettled(this.#jobs);
  }

  #schedule(delayMs: number, distant: boolean): void {
    if (this.#stopped) return;
    this.#timer?.timer.cancel();
    const timer = this.host.platform.clock.after(delayMs, () => this.#tick());
    this.#timer = { distant, timer };
  }

  #tick(): void {
    const { volume, replica } = this;
    const { clock, files } = this.host.platform;
    const now = clock.now();
    if (volume.state.version !== this.#seen.version) this.#seen = { version: volume.state.version, at: now };
    const atRest = now - this.#seen.at >= REST_MS;
    const uncheckpointed = volume.settled.end < volume.stable;
    replica.noteMarks();
    if (atRest && uncheckpointed) void volume.checkpoint();

    const lagging = volume.storage.floor < volume.settled.horizon.address;
    const saveInMs = this.#keepAges(now);
    const expiryInMs = this.#expiryInMs();
    if (now >= this.#notBefore) {
      if (this.#retentionDue || lagging) this.#start('retention', () => this.#retain());
      const thorough = atRest || files.room() !== 'ample';
      if (this.#collectionDue) this.#start('collection', () => this.#collectIfDue(thorough ? 'thorough' : 'busy'));
      if (expiryInMs <= 0) this.#start('expiry', () => this.#expire());
    }
    this.#timer = undefined;
    const unfinished = uncheckpointed || lagging || this.#retentionDue || this.#collectionDue || expiryInMs <= 0;
    if (now < this.#notBefore && atRest) this.#schedule(this.#notBefore - now, true);
    else if (!atRest || unfinished) this.#schedule(TICK_MS, false);
    else if (expiryInMs < Infinity) this.#schedule(Math.min(expiryInMs, saveInMs), true);
  }

  /** Saves them now and then, or a host that restarts often would expire nothing. Says when that is next due. */
  #keepAges(now: number): number {
    const { record } = this.replica;
    noteAges(this.host, this.volume, now);
    record.fields.ages = this.volume.ages.stored(now);
    const everyMs = Math.max(LEAST_SAVE_AGES_MS, this.host.policy.historyKeepMs * EXPIRY_STEP);
    if (now - this.#agesSavedAt >= everyMs) {
      this.#agesSavedAt = now;
      this.#start('ageing', () => record.save());
    }
    return this.#agesSavedAt + everyMs - now;
  }

  #expiryInMs(): number {
    const { consensus } = this.replica;
    if (!consensus || !this.replica.isVoter) return Infinity;
    const dueInMs = expiryDueAt(this.host, this.volume, consensus.primary) - this.host.platform.clock.now();
    if (consensus.primary) return dueInMs;
    const quietMs = this.host.platform.clock.now() - this.#seen.at;
    return Math.max(dueInMs, -quietMs) + FOLLOWER_DELAY_MS;
  }

  async #expire(): Promise<void> {
    const primary = this.replica.consensus?.primary;
    if (primary) return expireHistory(this.host, primary, 'due');
    this.replica.wake();
    this.#notBefore = this.host.platform.clock.now() + RETRY_MS;
  }

  /** The replica has become the primary, so whatever waited for one can go ahead. */
  elected(): void {
    this.#notBefore = -Infinity;
    this.poke();
  }

  #retain(): Promise<void> {
    return this.#retention.run(async () => {
      this.checkRunning();
      this.#retentionDue = false;
      const { debtBytes } = this.volume.storage.manifest;
      const held = await applyRetention(this.volume).catch((error: unknown) => {
        this.#retentionDue = true;
        throw error;
      });
      this.#retentionDue ||= held;
      this.#collectionDue ||= this.volume.storage.manifest.debtBytes !== debtBytes;
    });
  }

  async #collectIfDue(depth: keyof typeof LIVE_SHARE): Promise<void> {
    const { storage } = this.volume;
    const debtBytes = storage.manifest.debtBytes - (depth === 'busy' ? this.#debtCollected : 0);
    const least = storage.platform.files.room() === 'ample' ? storage.platform.limits.segmentBytes / 4 : 1;
    if (depth === 'thorough') this.#collectionDue = false;
    if (debtBytes < least || debtBytes < DEBT_SHARE[depth] * (await storage.segments.fileBytes())) return;
    await this.#collect(depth).catch((error: unknown) => {
      this.#collectionDue = true;
      throw error;
    });
  }

  async #collect(depth: keyof typeof LIVE_SHARE): Promise<void> {
    const { storage, state } = this.volume;
    const release = await this.host.collectionTurn(() => this.#stopped);
    try {
      this.checkRunning();
      const { debtBytes } = storage.manifest;
      // Sorting reads at random, which would slow a busy disk. A tiered one is about to lose its files anyway.
      const sorts = depth === 'thorough' && state.tier === null;
      const startedAt = state.end;
      const spend = collectionSpend(
        this.host,
        () => this.checkRunning(),
        () => UNPACED_PER_WRITTEN * (state.end - startedAt),
      );
      const complete = await collect(storage, LIVE_SHARE[depth], sorts, spend);
      this.#debtCollected = debtBytes;
      this.host.meters.collections++;
      if (!complete) throw new CloudfsError('unavailable', 'Some segments could not be rewritten for now.');
      if (depth === 'busy') return;
      await storage.commit((manifest) => ({ manifest: { ...manifest, debtBytes: manifest.debtBytes - debtBytes } }));
      this.#debtCollected = 0;
      await storage.compact();
    } finally {
      release();
    }
  }

  #start(name: 'retention' | 'collection' | 'expiry' | 'ageing', job: () => Promise<void>): void {
    if (this.#stopped || this.#running.has(name)) return;
    this.#running.add(name);
    this.track(job)
      .catch((error: unknown) => {
        if (this.#stopped || codeOf(error) === 'not-primary') return;
        // Peers cannot heal history that they have collected already, but an image from them passes over it.
        if (codeOf(error) === 'damaged') this.replica.rebuildIfPossible(error);
        else if (!(error instanceof CloudfsError)) return this.replica.fail(error);
        this.host.logger.warn({ disk: this.replica.disk, err: error }, `The ${name} has to wait`);
        this.#notBefore = this.host.platform.clock.now() + RETRY_MS;
      })
      .finally(() => {
        this.#running.delete(name);
        if (this.#retentionDue || this.#collectionDue) this.poke();
      });
  }
}

/** Beyond its first `unpacedBytes`, collection keeps to its bandwidth, unless the host is short of space or somebody is waiting. */
export function collectionSpend(host: Host, checkRunning: () => void, unpacedBytes = (): number => 0): Spend {
  let unpaced = 0;
  return async (bytes) => {
    host.meters.rewrittenBytes += bytes;
    const isUrgent = (): boolean => host.awaitedCollections > 0 || host.platform.files.room() !== 'ample';
    // It waits in short steps, since the disk may earn it more meanwhile.
    for (let owed = bytes; ;) {
      const earned = Math.min(owed, unpacedBytes() - unpaced);
      unpaced += earned;
      owed = isUrgent() ? 0 : owed - earned;
      const paid = Math.min(owed, host.policy.collectBandwidth * PACING_STEP_SECONDS);
      await (paid > 0 ? host.collectPacer.spend(paid) : nextTurn(host.platform.clock));
      checkRunning();
      if ((owed -= paid) === 0) return;
    }
  };
}
