import { existsSync } from 'node:fs';
import { mkdir, rename, rm } from 'node:fs/promises';
import { performance } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { CloudfsError, codeOf, messageOf } from '../../api/errors.ts';
import { type Logger, warnRarely } from '../../host/logger.ts';
import { BASE_FORMAT, FORMAT, newerFormat, sortable } from '../format.ts';
import type { Headroom } from '../headroom.ts';
import { LevelNote } from './level-note.ts';
import {
  bytesToOpen,
  bytesToRepair,
  isCorruption,
  openRepaired,
  openShadow,
  openStore,
  rangeOf,
  reasonOf,
  removeShadow,
  type LevelStore,
} from './level-store.ts';
import { fenceDamagedBlocks } from './level-tables.ts';
import type { Database, Put } from '../platform.ts';
import { Serial } from '../serial.ts';
import { outOfSpace } from '../system-files.ts';

const FORMAT_KEY = 'format';
/** Each batch puts a key with its number and deletes the one before, so a batch that is lost leaves two. */
const BATCH_PREFIX = 'batch/';
const CLEARED_AT_ONCE = 2048;
const WRITE_MARGIN_BYTES = 256 * 1024;
/** The tables of a large database go on being checked after the start. */
const CHECK_AT_START_MS = 500;
/** Checks take no more than this share of the time, however many replicas are scrubbed. */
const CHECK_SHARE = 0.1;

function batchKey(number: number): string {
  return BATCH_PREFIX + sortable(number);
}

function ignore(): undefined {}

/**
 * LevelDB, made to live through a bad drive. It takes no more writes after one has failed, so it is then opened anew, and
 * repaired if it is damaged. It drops damaged batches of its log in silence, so batches are counted.
 */
export class LevelDatabase implements Database {
  losses = 0;
  #store: LevelStore | undefined;
  #isWritable = false;
  #batches = 0;
  /** Takes back the batch that failed last, should it turn out to have been stored. Without `puts` that cannot be done. */
  #undo: { batch: number; puts: Put[] | undefined } | undefined;
  #check: Promise<void> | undefined;
  #nextCheckAt = 0;
  readonly #changes = new Serial();
  readonly #closing = new AbortController();

  private constructor(
    private readonly path: string,
    private readonly note: LevelNote,
    private readonly headroom: Headroom,
    private readonly logger: Logger,
  ) {}

  /** On a drive that takes no writes it opens for reading, and each write tries again. */
  static async open(path: string, headroom: Headroom, logger: Logger): Promise<LevelDatabase> {
    const database = new LevelDatabase(path, await LevelNote.load(path), headroom, logger);
    try {
      await database.#start();
    } catch (error) {
      await database.close();
      throw error;
    }
    return database;
  }

  get(key: string): Buffer | undefined {
    const store = this.#readable();
    try {
      return store.getSync(key);
    } catch (error) {
      throw this.#unreadable(store, error);
    }
  }

  async fetch(keys: string[]): Promise<(Buffer | undefined)[]> {
    const store = this.#readable();
    return store.getMany(keys).catch((error: unknown) => Promise.reject(this.#unreadable(store, error)));
  }

  write(batch: Put[], followingBytes = 0): Promise<void> {
    const bytes = batch.reduce((sum, { key, value }) => sum + key.length + (value?.length ?? 0), followingBytes);
    return this.#change(bytes, async (store) => {
      try {
        await this.#put(store, batch);
      } catch (error) {
        // Until it is opened anew, the store reads as though the batch had never come.
        const before = await store.getMany(batch.map(({ key }) => key)).catch(ignore);
        const puts = before && batch.map(({ key }, index) => ({ key, value: before[index] }));
        this.#undo = { batch: this.#batches + 1, puts };
        throw error;
      }
    });
  }

  async *entries(prefix: string, order: 'ascending' | 'descending'): AsyncIterable<[string, Buffer]> {
    const store = this.#readable();
    try {
      yield* store.iterator({ ...rangeOf(prefix), reverse: order === 'descending' });
    } catch (error) {
      throw this.#unreadable(store, error);
    }
  }

  /** In steps, so that the writes for other disks need not wait for it. */
  async clear(prefix: string): Promise<void> {
    const { lt } = rangeOf(prefix);
    for (let from: string | undefined = prefix; from !== undefined;) {
      const gte: string = from;
      await this.#change(0, async (store) => {
        const keys = await store.keys({ gte, lt, limit: CLEARED_AT_ONCE }).all();
        await store.batch(keys.map((key) => ({ type: 'del', key })));
        from = keys[CLEARED_AT_ONCE - 1];
      });
    }
  }

  async compact(prefix: string): Promise<void> {
    const { gte, lt } = rangeOf(prefix);
    if (this.#isWritable && this.headroom.room() !== 'full') await this.#store?.compactRange(gte, lt).catch(ignore);
  }

  async check(): Promise<void> {
    if (performance.now() >= this.#nextCheckAt) await this.#checkTables();
    if (this.note.fields.damaged) await this.#change(0, async () => {}).catch(ignore);
  }

  async close(): Promise<void> {
    this.#closing.abort();
    await this.#check;
    await this.#changes.run(() => this.#closeStore());
  }

  async #start(): Promise<void> {
    const { path, note } = this;
    const mayHaveCrashed = note.fields.checking;
    const checked = this.#checkTables();
    await (mayHaveCrashed ? checked : Promise.race([checked, sleep(CHECK_AT_START_MS, undefined, { ref: false })]));
    this.headroom.makeRoom((await bytesToOpen(path)) + WRITE_MARGIN_BYTES);
    await this.#changes
      .run(() => this.#reopen())
      .catch((error: unknown) => {
        if (codeOf(reasonOf(error)) === 'LEVEL_LOCKED') {
          throw new CloudfsError('conflict', `Another node is using ${path}. Stop it, or choose another --data.`);
        }
        if (!this.#store) throw new CloudfsError('failed', `Cannot open ${path}: ${messageOf(reasonOf(error))}`);
        this.logger.warn({ reason: messageOf(reasonOf(error)) }, 'The database takes no writes for now');
      });
    const format = Number(await this.fetch([FORMAT_KEY]).then(String, ignore));
    if (format > FORMAT) throw newerFormat(path, format);
    if (!format) await this.write([{ key: FORMAT_KEY, value: Buffer.from(String(BASE_FORMAT)) }]).catch(ignore);
    void checked.then(() => this.check());
  }

  /** Never rejects: a drive that cannot be read is reported by its probe. */
  #checkTables(): Promise<void> {
    const check = async (): Promise<void> => {
      const startedAt = performance.now();
      await this.note.save({ checking: true }).catch(ignore);
      const tables = await fenceDamagedBlocks(this.path, this.#closing.signal).catch(() => []);
      if (tables.some((table) => existsSync(table))) this.#noteDamage(`${tables.join(', ')} fails its checksum.`);
      await this.note.save({ checking: false }).catch(ignore);
      this.#nextCheckAt = startedAt + (performance.now() - startedAt) / CHECK_SHARE;
    };
    return (this.#check ??= check().finally(() => (this.#check = undefined)));
  }

  #noteDamage(reason: string): void {
    if (!this.note.fields.damaged) this.logger.error({ reason }, 'The database is damaged, and is being repaired');
    this.note.fields.damaged = true;
    this.#isWritable = false;
  }

  /** `job` is tried once more, on a store that has been opened anew. */
  #change(bytes: number, job: (store: LevelStore) => Promise<void>): Promise<void> {
    return this.#changes.run(async () => {
      for (let attempt = 1; ; attempt++) {
        if (this.#closing.signal.aborted) throw new CloudfsError('unavailable', 'The node is stopping.');
        const openBytes = this.#isWritable ? 0 : await bytesToOpen(this.path);
        if (!this.headroom.makeRoom(openBytes + bytes + WRITE_MARGIN_BYTES)) throw outOfSpace();
        try {
          if (!this.#isWritable) {
            // It may have been deleted. A data directory that has gone is not made again.
            await mkdir(this.path).catch(ignore);
            // A drive that refuses this would refuse the rest, and the store that is open can still be read.
            await this.note.save({}, true);
            await this.#reopen();
          }
          return await job(this.#readable());
        } catch (error) {
          const reason = messageOf(reasonOf(error));
          this.#isWritable = false;
          if (isCorruption(error)) this.#noteDamage(reason);
          if (codeOf(error) === 'no-space' || /No space left|quota exceeded/i.test(reason)) {
            this.headroom.refused();
            throw outOfSpace(error);
          }
          if (attempt === 1) continue;
          warnRarely(this.logger, `A write to the database failed: ${reason}`);
          throw new CloudfsError('unavailable', `The database cannot be written: ${reason}`, { cause: error });
        }
      }
    });
  }

  async #put(store: LevelStore, batch: Put[]): Promise<void> {
    const count = [{ key: batchKey(this.#batches) }, { key: batchKey(this.#batches + 1), value: Buffer.alloc(0) }];
    const operations = [...batch, ...count].map(({ key, value }: Put) =>
      value ? { type: 'put' as const, key, value } : { type: 'del' as const, key },
    );
    await store.batch<string, Buffer>(operations, { sync: true });
    await this.note.save({ batches: ++this.#batches }).catch(ignore);
  }

  async #closeStore(): Promise<void> {
    const store = this.#store;
    this.#store = undefined;
    await store?.close().catch(ignore);
    await removeShadow(this.path);
  }

  /** If it rejects, a shadow of the store may be open. */
  async #reopen(): Promise<void> {
    await this.#closeStore();
    let store: LevelStore | undefined;
    try {
      store = await this.#openOrRepair();
      await this.#countBatches(store);
    } catch (error) {
      await store?.close().catch(ignore);
      if (isCorruption(error)) this.#noteDamage(messageOf(reasonOf(error)));
      if (codeOf(reasonOf(error)) !== 'LEVEL_LOCKED') this.#store = await openShadow(this.path).catch(ignore);
      throw error;
    }
    this.#store = store;
    this.#isWritable = !this.note.fields.damaged;
  }

  async #openOrRepair(): Promise<LevelStore> {
    const { path, note } = this;
    if (!note.fields.damaged) {
      try {
        return await openStore(path);
      } catch (error) {
        if (!isCorruption(error) && !/No such file/.test(messageOf(reasonOf(error)))) throw error;
        this.#noteDamage(messageOf(reasonOf(error)));
      }
    }
    if (!this.headroom.makeRoom((await bytesToRepair(path)) + WRITE_MARGIN_BYTES)) throw outOfSpace();
    await note.save({}, true);
    await fenceDamagedBlocks(path, this.#closing.signal);
    const store = await openRepaired(path).catch(async (error: unknown) => {
      if (!isCorruption(error)) throw error;
      this.logger.error({ reason: messageOf(error) }, `The database is beyond repair, and is kept as ${path}.damaged`);
      await rm(`${path}.damaged`, { recursive: true, force: true });
      await rename(path, `${path}.damaged`);
      return openStore(path);
    });
    this.losses++;
    await note.save({ damaged: false }).catch(ignore);
    return store;
  }

  async #countBatches(store: LevelStore): Promise<void> {
    const keys = await store.keys(rangeOf(BATCH_PREFIX)).all();
    const found = parseInt(keys.pop()?.slice(BATCH_PREFIX.length) ?? '0', 16);
    const undo = this.#undo && found >= this.#undo.batch ? this.#undo : undefined;
    if (keys.length > 0 || found < this.note.fields.batches || (undo && !undo.puts)) {
      this.logger.error({ found, expected: this.note.fields.batches }, 'The database has lost some of its writes');
      this.losses++;
    }
    this.#batches = found;
    this.#undo = undo;
    const batch = [...keys.map((key) => ({ key })), ...(undo?.puts ?? [])];
    if (batch.length > 0 || found < this.note.fields.batches) await this.#put(store, batch);
    this.#undo = undefined;
  }

  #readable(): LevelStore {
    if (this.#store) return this.#store;
    throw new CloudfsError('unavailable', 'The database is not open just now.');
  }

  #unreadable(store: LevelStore, error: unknown): CloudfsError {
    const passing = store.status !== 'open' || /Too many open files|Cannot allocate memory/.test(messageOf(error));
    if (!passing && isCorruption(error) && !this.note.fields.damaged) {
      this.#noteDamage(messageOf(error));
      void this.check();
    }
    const code = passing ? 'unavailable' : 'damaged';
    return new CloudfsError(code, `The database cannot be read: ${messageOf(error)}`, { cause: error });
  }
}
