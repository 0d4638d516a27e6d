import { randomBytes } from 'node:crypto';
import { mkdir, open, opendir, rename, rm, stat, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { CloudfsError, codeOf, messageOf, type ErrorCode } from '../api/errors.ts';
import { syncDirectory } from '../api/small-file.ts';
import { type ByteRange, isObjectName, type Listed, missing, type Store } from './store.ts';

/** Files that are still being written. No object's name starts with a dot. */
const UNFINISHED = '.unfinished';
const ABANDONED_MS = 3_600_000;

const CODES: Record<string, ErrorCode> = {
  EACCES: 'denied',
  EPERM: 'denied',
  EROFS: 'denied',
  ENOSPC: 'no-space',
  EDQUOT: 'no-space',
};

function ignoreAbsence(error: unknown): undefined {
  if (codeOf(error) !== 'ENOENT') throw error;
}

/** A file for each object. The root must exist, so that a share which is not mounted is not taken for an empty store. */
export class DirectoryStore implements Store {
  readonly url: string;
  #swept = false;

  constructor(private readonly root: string) {
    this.url = `file://${root}`;
  }

  async put(name: string, bytes: Buffer, signal?: AbortSignal): Promise<void> {
    const unfinished = join(this.root, UNFINISHED, randomBytes(16).toString('hex'));
    try {
      await this.#makeDirectories(UNFINISHED);
      await this.#sweep();
      await writeFile(unfinished, bytes, { flush: true, signal });
      const directories = await this.#makeDirectories(dirname(name));
      await rename(unfinished, join(this.root, name));
      // All of them, since another writer may have made one and not synced it yet.
      for (const directory of directories) await syncDirectory(directory);
    } catch (error) {
      await rm(unfinished, { force: true }).catch(() => undefined);
      throw this.#explain(error);
    }
  }

  async get(name: string, range?: ByteRange): Promise<Buffer> {
    try {
      const file = await open(join(this.root, name), 'r');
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
    } catch (error) {
      if (codeOf(error) !== 'ENOENT') throw this.#explain(error);
      await this.#requireRoot();
      throw missing(this.url, name);
    }
  }

  async *list(prefix: string): AsyncIterable<Listed> {
    await this.#requireRoot();
    try {
      yield* this.#walk(prefix.slice(0, prefix.lastIndexOf('/') + 1), prefix);
    } catch (error) {
      throw this.#explain(error);
    }
  }

  async delete(name: string): Promise<void> {
    await this.#requireRoot();
    const path = join(this.root, name);
    try {
      await rm(path, { force: true });
      await syncDirectory(dirname(path)).catch(ignoreAbsence);
    } catch (error) {
      throw this.#explain(error);
    }
  }

  close(): Promise<void> {
    return Promise.resolve();
  }

  async *#walk(directory: string, prefix: string): AsyncIterable<Listed> {
    for await (const entry of (await opendir(join(this.root, directory)).catch(ignoreAbsence)) ?? []) {
      const name = directory + entry.name;
      if (!name.startsWith(prefix) || !isObjectName(name)) continue;
      const found = await stat(join(this.root, name)).catch(ignoreAbsence);
      if (found?.isDirectory()) yield* this.#walk(`${name}/`, prefix);
      else if (found) yield { name, sizeBytes: found.size };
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
    for await (const { name } of await opendir(join(this.root, UNFINISHED))) {
      const path = join(this.root, UNFINISHED, name);
      const found = await stat(path).catch(ignoreAbsence);
      if (found && found.mtimeMs < Date.now() - ABANDONED_MS) await rm(path, { force: true });
    }
  }

  async #requireRoot(): Promise<void> {
    await stat(`${this.root}/`).catch((error: unknown) => Promise.reject(this.#explain(error)));
  }

  #explain(error: unknown): CloudfsError {
    if (codeOf(error) === 'ENOENT') {
      return new CloudfsError('invalid', `The directory ${this.root} does not exist. Make it, or mount it.`);
    }
    const code = CODES[codeOf(error) ?? ''] ?? 'unavailable';
    return new CloudfsError(code, `Cannot use the directory ${this.root}: ${messageOf(error)}.`);
  }
}
