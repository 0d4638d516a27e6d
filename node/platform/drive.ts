import { CloudfsError, codeOf, messageOf } from '../api/errors.ts';
import type { Logger } from '../host/logger.ts';
import type { Clock, Database, Files, Platform, Timer } from './platform.ts';

/** `recovering` has been sick of late. It serves where it is needed, and is not sought out. */
export type Health = 'sound' | 'recovering' | 'sick';

const PROBE_FILE = 'probe';
const PROBE_MS = { sound: 4000, suspect: 250 };
/** Time is counted in ticks, not read from a clock, so that a pause of this process condemns no drive. */
const TICK_MS = 500;
/** A busy drive is not a sick one, so a call is late only beyond what its queue, or the bytes to sync, explain. */
const READ_MS = { own: 250, forEachAhead: 25 };
const CHANGE_MS = 750;
const DATABASE_MS = 5000;
const SYNC_BYTES_PER_MS = 20_000;
/** A call that is this late hangs. */
const HANG_MS = 2000;
/** A drive crawls once it has been late for this much longer than it was not. No one call counts for more than a part. */
const CRAWL_MS = { total: 2500, forOneCall: 1000, toPass: 3000 };
/** Doubles with each relapse. */
const RECOVERY_MS = { first: 10_000, longest: 600_000 };

interface DriveCall {
  kind: 'read' | 'change';
  ticksLeft: number;
}

/** As opposed to a file that is not there, a full drive, or a limit of the process. */
export function isDriveError(error: unknown): boolean {
  const code = codeOf(error) ?? '';
  return /^E[A-Z]+$/.test(code) && !['ENOENT', 'EMFILE', 'ENFILE', 'ENOMEM'].includes(code);
}

/** Watches the calls to a host's drive, and probes it, to tell whether it hangs, crawls, fails or is gone. */
export class Drive {
  readonly files: Files;
  readonly database: Database;
  /** What is wrong with it, as a sentence. */
  trouble: string | null = null;
  /** A sync or another change hangs. A write would then be likely to block the whole process. */
  isStuck = false;
  /** Called when `trouble` or `isStuck` has changed. */
  onChange: () => void = () => undefined;
  readonly #clock: Clock;
  readonly #calls = new Set<DriveCall>();
  #failure: string | null = null;
  /** A late answer does not end it: only a probe during which no call is late does. */
  #hang: string | null = null;
  #crawl: string | null = null;
  #late = { totalMs: 0, at: -Infinity };
  #recovery = { until: -Infinity, ms: 0 };
  #bytes = { written: 0, synced: 0 };
  #probing: Promise<void> | undefined;
  #probeTimer: Timer | undefined;
  #tickTimer: Timer | undefined;
  #stopped = false;

  constructor(
    { clock, files, database }: Platform,
    private readonly directory: string,
    private readonly logger: Logger,
  ) {
    this.#clock = clock;
    this.files = this.#watchFiles(files);
    this.database = this.#watchDatabase(database);
  }

  get health(): Health {
    if (this.trouble !== null) return 'sick';
    return this.#recovery.ms > 0 && this.#clock.now() < this.#recovery.until ? 'recovering' : 'sound';
  }

  start(): void {
    void this.#probe();
  }

  stop(): void {
    this.#stopped = true;
    this.#probeTimer?.cancel();
    this.#tickTimer?.cancel();
  }

  /** Rejects if the drive fails just now. What it could not read may then be intact. */
  async requireWorking(): Promise<void> {
    await this.#probing;
    await this.#probe();
    if (this.#failure !== null) throw new CloudfsError('unavailable', this.#failure);
  }

  #watchFiles(files: Files): Files {
    const change = <Result>(call: Promise<Result>): Promise<Result> => this.#watch('change', this.#changeMs(), call);
    return {
      read: (path, into, position) =>
        this.#watch('read', READ_MS.own + READ_MS.forEachAhead * this.#calls.size, files.read(path, into, position)),
      readCached: (path, into, position) => files.readCached(path, into, position),
      uncache: (path) => files.uncache(path),
      write: (path, bytes, position, expendable) => {
        try {
          files.write(path, bytes, position, expendable);
        } catch (error) {
          this.#failed(error);
          throw error;
        }
        this.#bytes.written += bytes.length;
      },
      sync: async (path) => {
        const { written } = this.#bytes;
        await change(files.sync(path));
        this.#bytes.synced = Math.max(this.#bytes.synced, written);
      },
      probe: (path) => change(files.probe(path)),
      truncate: (path, sizeBytes) => change(files.truncate(path, sizeBytes)),
      rename: (from, to) => change(files.rename(from, to)),
      makeDirectory: (directory) => change(files.makeDirectory(directory)),
      syncDirectory: (directory) => change(files.syncDirectory(directory)),
      // These say little of the drive: they come from the kernel's caches, or take as long as they are large.
      size: (path) => files.size(path),
      origin: (path) => files.origin(path),
      list: (directory) => files.list(directory),
      remove: (path) => files.remove(path),
      freeBytes: () => files.freeBytes(),
      spareBytes: () => files.spareBytes(),
      room: () => files.room(),
    };
  }

  #watchDatabase(database: Database): Database {
    return {
      get losses() {
        return database.losses;
      },
      get: (key) => database.get(key),
      fetch: (keys) =>
        this.#watch('read', CHANGE_MS + READ_MS.forEachAhead * (this.#calls.size + keys.length), database.fetch(keys)),
      write: (batch, followingBytes) =>
        this.#watch('change', DATABASE_MS + this.#changeMs(), database.write(batch, followingBytes)),
      entries: (prefix, order) => database.entries(prefix, order),
      clear: (prefix) => database.clear(prefix),
      compact: (prefix) => database.compact(prefix),
      check: () => database.check(),
    };
  }

  #changeMs(): number {
    const { written, synced } = this.#bytes;
    return CHANGE_MS + (written - synced) / SYNC_BYTES_PER_MS + READ_MS.forEachAhead * this.#calls.size;
  }

  async #watch<Result>(kind: DriveCall['kind'], allowedMs: number, work: Promise<Result>): Promise<Result> {
    const call = { kind, ticksLeft: Math.ceil((allowedMs + HANG_MS) / TICK_MS) };
    const startedAt = this.#clock.now();
    this.#calls.add(call);
    this.#tickLater();
    try {
      return await work;
    } catch (error) {
      this.#failed(error);
      throw error;
    } finally {
      this.#calls.delete(call);
      const tookMs = this.#clock.now() - startedAt;
      if (tookMs > allowedMs) this.#noteLate(startedAt, `Its drive is slow: a ${kind} took ${Math.round(tookMs)} ms.`);
      if (call.ticksLeft <= 0) this.#judge();
    }
  }

  #tickLater(): void {
    if (this.#stopped) return;
    this.#tickTimer ??= this.#clock.after(TICK_MS, () => {
      this.#tickTimer = undefined;
      for (const call of this.#calls) call.ticksLeft--;
      this.#judge();
      if (this.#calls.size > 0) this.#tickLater();
    });
  }

  /** One bad sector is healed from a peer. Many count as much against the drive as waiting for it does. */
  #failed(error: unknown): void {
    if (!isDriveError(error)) return;
    this.#late.totalMs += CRAWL_MS.forOneCall / 4;
    this.#noteLate(this.#clock.now(), `Its drive fails: ${messageOf(error)}.`);
  }

  #noteLate(startedAt: number, trouble: string): void {
    const now = this.#clock.now();
    const { totalMs, at } = this.#late;
    const left = Math.max(0, totalMs - Math.max(0, startedAt - at));
    this.#late = { totalMs: left + Math.min(CRAWL_MS.forOneCall, now - Math.max(startedAt, at)), at: now };
    if (this.#late.totalMs >= CRAWL_MS.total) this.#crawl ??= trouble;
    this.#judge();
    void this.#probe();
  }

  #probe(): Promise<void> {
    if (this.#stopped) return Promise.resolve();
    this.#probeTimer?.cancel();
    const startedAt = this.#clock.now();
    return (this.#probing ??= this.#tryDrive().then(() => {
      this.#probing = undefined;
      if (this.#late.at <= startedAt) this.#hang = null;
      const isSuspect = this.#clock.now() - this.#late.at < CRAWL_MS.toPass;
      if (!isSuspect) this.#crawl = null;
      this.#judge();
      const delayMs = isSuspect || this.trouble !== null ? PROBE_MS.suspect : PROBE_MS.sound;
      if (!this.#stopped) this.#probeTimer = this.#clock.after(delayMs, () => void this.#probe());
    }));
  }

  async #tryDrive(): Promise<void> {
    const path = `${this.directory}/${PROBE_FILE}`;
    try {
      await this.files.probe(path);
      await this.files.read(path, Buffer.alloc(1), 0);
      this.#failure = null;
    } catch (error) {
      if (codeOf(error) === 'ENOENT') this.#failure = 'Its data directory is gone.';
      else this.#failure = isDriveError(error) ? `Its drive fails: ${messageOf(error)}.` : null;
    }
  }

  #judge(): void {
    const hung = [...this.#calls].filter(({ ticksLeft }) => ticksLeft <= 0);
    const isStuck = hung.some(({ kind }) => kind === 'change');
    if (hung.length > 0) this.#hang = `Its drive hangs: ${isStuck ? 'a sync' : 'a read'} gets no answer.`;
    const trouble = this.#failure ?? this.#hang ?? this.#crawl;
    if (trouble === this.trouble && isStuck === this.isStuck) return;
    const now = this.#clock.now();
    const recovery = this.#recovery;
    if (this.trouble === null) {
      const isRelapse = now < recovery.until + recovery.ms;
      recovery.ms = isRelapse ? Math.min(2 * recovery.ms, RECOVERY_MS.longest) : RECOVERY_MS.first;
      this.logger.error({ reason: trouble }, "This host's drive is sick, so other replicas take over its work");
    } else if (trouble === null) {
      recovery.until = now + recovery.ms;
      this.logger.info({}, "This host's drive works again");
    }
    this.trouble = trouble;
    this.isStuck = isStuck;
    this.onChange();
  }
}
