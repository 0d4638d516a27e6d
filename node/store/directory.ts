import { randomBytes } from 'node:crypto';
import { constants, mkdir, open, readdir, rename, rm, stat, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import pLimit from 'p-limit';
import { codeOf, messageOf, type ErrorCode } from '../api/errors.ts';
import { syncDirectory } from '../api/small-file.ts';
import { type Attempt, type Backend, Refusal } from './backend.ts';
import type { Body, ByteRange } from './store.ts';

/** Files that are still being written. No object's name starts with a dot. */
const UNFINISHED = '.unfinished';
const ABANDONED_MS = 3_600_000;

const CODES: Record<string, ErrorCode> = {
  EACCES: 'denied',
  EPERM: 'denied',
  EROFS: 'denied',
  ENOSPC: 'no-space',
  EDQUOT: 'no-space',
  ENOTDIR: 'invalid',
  EISDIR: 'invalid',
  ESPIPE: 'invalid',
};

/** A share that hangs keeps the threads that touch it, and the log's syncs need the rest of the pool. */
const poolThreads = pLimit(2);

function ignoreAbsence(error: unknown): undefined {
  if (codeOf(error) !== 'ENOENT') throw error;
}

async function readRange(path: string, range: ByteRange | undefined): Promise<Buffer> {
  // Opening a FIFO would otherwise keep a thread for good.
  const file = await open(path, constants.O_RDONLY | constants.O_NONBLOCK);
  try {
    if (!range) return await file.readFile();
    const bytes = Buffer.allocUnsafe(range.length);
    for (let done = 0; ;) {
      const { bytesRead } = await file.read(bytes, done, bytes.length - done, range.offset + done);
      done += bytesRead;
      if (bytesRead === 0 || done === bytes.length) return bytes.subarray(0, done);
    }
  } finally {
    await file.close();
  }
}

/** A file for each object. The root must exist, so that a share which is not mounted is not taken for an empty store. */
export class DirectoryBackend implements Backend {
  #swept = false;

  constructor(private readonly root: string) {}

  put(name: string, body: Body, signal: AbortSignal): Promise<void> {
    return this.#run(signal, async () => {
      await this.#makeDirectories(UNFINISHED);
      await this.#sweep();
      const unfinished = join(this.root, UNFINISHED, randomBytes(16).toString('hex'));
      try {
        await writeFile(unfinished, body, { flush: true, signal });
        const directories = await this.#makeDirectories(dirname(name));
        await rename(unfinished, join(this.root, name));
        // All of them, since another writer may have made one and not synced it yet.
        for (const directory of directories) await syncDirectory(directory);
      } finally {
        await rm(unfinished, { force: true });
      }
    });
  }

  get(name: string, range: ByteRange | undefined, signal: AbortSignal): Promise<Buffer | undefined> {
    return this.#run(signal, () => this.#ifThere(readRange(join(this.root, name), range)));
  }

  list(prefix: string, attempt: Attempt): AsyncIterable<string> {
    return this.#walk(prefix.slice(0, prefix.lastIndexOf('/') + 1), prefix, attempt);
  }

  delete(name: string, signal: AbortSignal): Promise<void> {
    const path = join(this.root, name);
    return this.#run(signal, () => this.#ifThere(rm(path).then(() => syncDirectory(dirname(path)))));
  }

  close(): Promise<void> {
    return Promise.resolve();
  }

  async *#walk(directory: string, prefix: string, attempt: Attempt): AsyncIterable<string> {
    const look = <Result>(job: () => Promise<Result>): Promise<Result | undefined> =>
      attempt((signal) => this.#run(signal, () => this.#ifThere(job())));
    for (const entry of (await look(() => readdir(join(this.root, directory), { withFileTypes: true }))) ?? []) {
      const name = directory + entry.name;
      if (entry.name.startsWith('.') || !name.startsWith(prefix)) continue;
      const found = entry.isSymbolicLink() ? await look(() => stat(join(this.root, name))) : entry;
      if (found?.isDirectory()) yield* this.#walk(`${name}/`, prefix, attempt);
      else if (found) yield name;
    }
  }

  /** Resolves with the root and each directory down to this one. */
  async #makeDirectories(directory: string): Promise<string[]> {
    const parts = directory === '.' ? [] : directory.split('/');
    const paths = parts.map((_, index) => join(this.root, ...parts.slice(0, index + 1)));
    for (const path of paths) {
      await mkdir(path).catch((error: unknown) => {
        if (codeOf(error) !== 'EEXIST') throw error;
      });
    }
    return [this.root, ...paths];
  }

  /** Removes what writers left when they crashed. */
  async #sweep(): Promise<void> {
    if (this.#swept) return;
    this.#swept = true;
    for (const name of await readdir(join(this.root, UNFINISHED))) {
      const path = join(this.root, UNFINISHED, name);
      const found = await stat(path).catch(ignoreAbsence);
      if (found && found.mtimeMs < Date.now() - ABANDONED_MS) await rm(path, { force: true });
    }
  }

  /** Undefined if the job's file is not there, while the root is. */
  async #ifThere<Result>(job: Promise<Result>): Promise<Result | undefined> {
    try {
      return await job;
    } catch (error) {
      ignoreAbsence(error);
      await stat(this.root);
      return undefined;
    }
  }

  async #run<Result>(signal: AbortSignal, job: () => Promise<Result>): Promise<Result> {
    try {
      return await poolThreads(() => (signal.aborted ? Promise.reject(new Error('it is too slow')) : job()));
    } catch (error) {
      if (codeOf(error) === 'ENOENT') throw new Refusal('invalid', 'does not exist. Make the directory, or mount it.');
      const code = CODES[codeOf(error) ?? ''];
      throw code ? new Refusal(code, `cannot be used: ${messageOf(error)}.`) : error;
    }
  }
}
