import { rename, rm } from 'node:fs/promises';
import { Level } from 'level';
import type { Logger } from 'pino';
import { CloudfsError, codeOf, messageOf } from '../api/errors.ts';
import { FORMAT, newerFormat } from './format.ts';
import type { Headroom } from './headroom.ts';
import type { Database, Put } from './platform.ts';
import { outOfSpace } from './system-files.ts';

const FORMAT_KEY = 'format';
const WRITE_MARGIN_BYTES = 256 * 1024;

type Store = Level<string, Buffer>;

/** The `level` package's types leave out what only its Node back end has. */
function compacts(store: object): store is { compactRange(start: string, end: string): Promise<void> } {
  return 'compactRange' in store;
}

function rangeOf(prefix: string): { gte: string; lt: string } {
  return { gte: prefix, lt: `${prefix}\x7f` };
}

function reasonOf(error: unknown): unknown {
  return error instanceof Error && error.cause ? error.cause : error;
}

async function openStore(path: string): Promise<Store> {
  // Open tables are mapped into memory, so they are as few and as small as LevelDB allows.
  const tables = { maxOpenFiles: 74, maxFileSize: 2 ** 20, writeBufferSize: 2 ** 21 };
  const store: Store = new Level(path, { valueEncoding: 'buffer', cacheSize: 2 ** 20, ...tables });
  await store.open();
  return store;
}

export class LevelDatabase implements Database {
  private constructor(
    private readonly store: Store,
    private readonly headroom: Headroom,
    private readonly logger: Logger,
  ) {}

  /** A database that is too damaged to open is set aside. Its replicas are then rebuilt from their peers. */
  static async open(path: string, headroom: Headroom, logger: Logger): Promise<LevelDatabase> {
    headroom.freeBytes(); // Opening writes a little, so a dry file system must give up its ballast first.
    const store = await openStore(path).catch(async (error: unknown) => {
      const reason = reasonOf(error);
      if (codeOf(reason) === 'LEVEL_LOCKED') {
        throw new CloudfsError('conflict', `Another node is using ${path}. Stop it, or choose another --data.`);
      }
      if (codeOf(reason) !== 'LEVEL_CORRUPTION' && !/No such file/.test(messageOf(reason))) {
        throw new CloudfsError('failed', `Cannot open ${path}: ${messageOf(reason)}`);
      }
      logger.error({ reason: messageOf(reason) }, `The database is damaged, and is kept as ${path}.damaged`);
      await rm(`${path}.damaged`, { recursive: true, force: true });
      await rename(path, `${path}.damaged`);
      return openStore(path);
    });
    const format = Number(await store.get(FORMAT_KEY).then(String, () => undefined));
    if (format > FORMAT) {
      await store.close();
      throw newerFormat(path, format);
    }
    if (format !== FORMAT) await store.put(FORMAT_KEY, Buffer.from(String(FORMAT)));
    return new LevelDatabase(store, headroom, logger);
  }

  get(key: string): Buffer | undefined {
    try {
      return this.store.getSync(key);
    } catch (error) {
      throw this.#unreadable(error);
    }
  }

  fetch(key: string): Promise<Buffer | undefined> {
    return this.store.get(key).catch((error: unknown) => Promise.reject(this.#unreadable(error)));
  }

  async write(batch: Put[], followingBytes = 0): Promise<void> {
    const bytes = batch.reduce((sum, { key, value }) => sum + key.length + (value?.length ?? 0), followingBytes);
    if (this.headroom.freeBytes() < bytes + WRITE_MARGIN_BYTES) {
      this.headroom.release();
      if (this.headroom.freeBytes() < bytes + WRITE_MARGIN_BYTES) throw outOfSpace();
    }
    const operations = batch.map(({ key, value }) =>
      value ? { type: 'put' as const, key, value } : { type: 'del' as const, key },
    );
    try {
      await this.store.batch<string, Buffer>(operations, { sync: true });
    } catch (error) {
      // LevelDB takes no more writes after a failed one, and whether this one took effect is unknown.
      this.headroom.release();
      if (this.store.status !== 'open') throw this.#unreadable(error);
      this.logger.fatal({ reason: messageOf(error) }, 'A write to the database failed, so the node must start again');
      process.exit(1);
    }
  }

  async *entries(prefix: string, order: 'ascending' | 'descending'): AsyncIterable<[string, Buffer]> {
    try {
      yield* this.store.iterator({ ...rangeOf(prefix), reverse: order === 'descending' });
    } catch (error) {
      throw this.#unreadable(error);
    }
  }

  async clear(prefix: string): Promise<void> {
    await this.store.clear(rangeOf(prefix));
  }

  async compact(prefix: string): Promise<void> {
    const { gte, lt } = rangeOf(prefix);
    if (compacts(this.store) && this.headroom.room() !== 'full') await this.store.compactRange(gte, lt);
  }

  close(): Promise<void> {
    return this.store.close();
  }

  #unreadable(error: unknown): CloudfsError {
    const passing = this.store.status !== 'open' || /Too many open files|Cannot allocate memory/.test(messageOf(error));
    const code = passing ? 'unavailable' : 'damaged';
    return new CloudfsError(code, `The database cannot be read: ${messageOf(error)}`, { cause: error });
  }
}
