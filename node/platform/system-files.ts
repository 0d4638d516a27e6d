import fs from 'node:fs';
import { mkdir, open, readdir, rename, rm, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { performance } from 'node:perf_hooks';
import { promisify } from 'node:util';
import { CloudfsError, codeOf } from '../api/errors.ts';
import { HOST_FILE } from '../host/identity.ts';
import { FairQueue } from './fair-queue.ts';
import type { Headroom } from './headroom.ts';
import type { PageCacheCalls } from './page-cache.ts';
import type { FileOrigin, Files, Room } from './platform.ts';

const read = promisify(fs.read);
const fdatasync = promisify(fs.fdatasync);
const ftruncate = promisify(fs.ftruncate);

const PROBE_BYTES = 512;
/** A write sets a file's times of change and of modification together. */
const SAME_MOMENT_MS = 100;
/** A terabyte is 32,768 files, and opening one costs more than a cached read. Sockets keep the rest of the limit. */
const MAX_OPEN_FILES = Math.min(65_536, Math.max(512, openFilesLimit() / 4));
const POOL_THREADS = Number(process.env.UV_THREADPOOL_SIZE) || 4;
const MAX_DISK_READS = Math.max(1, Math.floor(POOL_THREADS * 0.75));

/** An inline read that takes longer than this, plus its time to copy, did not come from the page cache. */
const CACHED_READ_MS = 0.04;
const COPY_BYTES_PER_MS = 2 ** 20;
/** The share of the event loop's time that reads which miss the page cache may take. */
const STALL_SHARE = 0.02;
const STALL_BURST_MS = 10;

interface OpenDescriptor {
  fd: number;
  users: number;
  /** A write-back error is reported to open descriptors only, so one with unsynced writes stays open. */
  unsynced: boolean;
  forgotten: boolean;
  /** Its file system has not yet refused to say what is cached. */
  tellsCached: boolean;
}

function openFilesLimit(): number {
  try {
    return Number(/^Max open files +(\d+)/m.exec(fs.readFileSync('/proc/self/limits', 'latin1'))?.[1] ?? 0);
  } catch {
    return 0;
  }
}

function isOutOfSpace(error: unknown): boolean {
  return codeOf(error) === 'ENOSPC' || codeOf(error) === 'EDQUOT';
}

export function outOfSpace(cause?: unknown): CloudfsError {
  return new CloudfsError('no-space', 'The host is out of space. Free some, or delete snapshots or disks.', { cause });
}

/** What had to be durable was synced, so an error that a failing drive gives here means nothing. */
function close({ fd }: OpenDescriptor): void {
  try {
    fs.closeSync(fd);
  } catch {
    // The descriptor is closed all the same.
  }
}

function gone(path: string): Error {
  return Object.assign(new Error(`${path} is gone.`), { code: 'ENOENT' });
}

export class SystemFiles implements Files {
  /** In order of opening. */
  readonly #descriptors = new Map<string, OpenDescriptor>();
  #stallsPaidAt = 0;
  #probedDevice: number | undefined;

  /** Reads that wait for a disk leave threads free for syncs, and for the reads of other directories. */
  readonly #diskReads = new FairQueue(MAX_DISK_READS);

  constructor(
    private readonly headroom: Headroom,
    private readonly pageCache: PageCacheCalls | undefined,
  ) {}

  async read(path: string, into: Buffer, position: number): Promise<number> {
    const cached = this.readCached(path, into, position);
    if (cached === into.length) return cached;
    const readRest = (fd: number): Promise<number> =>
      this.#diskReads.run(dirname(path), async () => {
        return cached + (await read(fd, into, cached, into.length - cached, position + cached)).bytesRead;
      });
    return this.#using(this.#open(path, fs.constants.O_RDWR), readRest);
  }

  /** A cached read costs a tenth as much inline as on the thread pool. */
  readCached(path: string, into: Buffer, position: number): number {
    try {
      const descriptor = this.#open(path, fs.constants.O_RDWR);
      const bytes = descriptor.tellsCached ? this.pageCache?.readCached(descriptor.fd, into, position) : undefined;
      if (bytes !== undefined) return bytes;
      descriptor.tellsCached = false;
      return this.#readUnlessStalling(descriptor.fd, into, position);
    } catch {
      return 0;
    }
  }

  uncache(path: string): void {
    const descriptor = this.#descriptors.get(path);
    if (descriptor && this.pageCache) void this.#using(descriptor, this.pageCache.evict);
  }

  write(path: string, bytes: Buffer, position: number, expendable = false): void {
    try {
      this.#write(path, bytes, position, expendable);
    } catch (error) {
      const failure = this.#explain(error);
      if (!isOutOfSpace(error) || !this.headroom.makeRoom(bytes.length)) throw failure;
      try {
        this.#write(path, bytes, position, expendable);
      } catch (again) {
        throw this.#explain(again);
      }
    }
  }

  async sync(path: string): Promise<void> {
    const descriptor = this.#open(path, fs.constants.O_RDWR);
    descriptor.unsynced = false;
    await this.#using(descriptor, async (fd) => {
      await fdatasync(fd);
      if (descriptor.forgotten || fs.fstatSync(fd).nlink > 0) return;
      this.#forget(path);
      throw gone(path);
    });
  }

  async probe(path: string): Promise<void> {
    const witness = join(dirname(path), HOST_FILE);
    const { dev } = await stat(witness);
    if (dev !== (this.#probedDevice ??= dev)) throw gone(witness);
    try {
      const file = await open(path, fs.constants.O_RDWR | fs.constants.O_CREAT, 0o600);
      await file
        .write(Buffer.alloc(PROBE_BYTES), 0, PROBE_BYTES, 0)
        .then(() => file.datasync())
        // So that reading it back asks the drive.
        .then(() => this.pageCache?.evict(file.fd))
        .finally(() => file.close());
    } catch (error) {
      throw this.#explain(error);
    }
  }

  async truncate(path: string, sizeBytes: number): Promise<void> {
    await this.#using(this.#open(path, fs.constants.O_RDWR), (fd) => ftruncate(fd, sizeBytes));
  }

  async size(path: string): Promise<number> {
    return (await stat(path)).size;
  }

  async origin(path: string): Promise<FileOrigin> {
    // A new file often gets the number of one that was just deleted.
    const { ino, birthtimeMs, ctimeMs, mtimeMs } = await stat(path, { bigint: true });
    return { id: `${ino}:${birthtimeMs}`, touched: ctimeMs - mtimeMs > SAME_MOMENT_MS };
  }

  async rename(from: string, to: string): Promise<void> {
    await rename(from, to).catch((error: unknown) => Promise.reject(this.#explain(error)));
    this.#forget(from);
    this.#forget(to);
  }

  async remove(path: string): Promise<void> {
    // The blocks are freed by whoever lets go of the file last, which should be the thread pool.
    this.#forget(path);
    const isDirectory = await stat(path).then(
      (found) => found.isDirectory(),
      () => false,
    );
    const forget = (): void => (isDirectory ? this.#forgetUnder(path) : this.#forget(path));
    forget();
    await rm(path, { recursive: true, force: true });
    forget();
    this.headroom.outdate();
  }

  async list(directory: string): Promise<string[]> {
    try {
      return (await readdir(directory)).sort();
    } catch (error) {
      if (codeOf(error) === 'ENOENT') return [];
      throw error;
    }
  }

  async makeDirectory(directory: string): Promise<void> {
    try {
      await mkdir(directory, { mode: 0o700 });
    } catch (error) {
      if (codeOf(error) !== 'EEXIST') throw this.#explain(error);
    }
  }

  async syncDirectory(directory: string): Promise<void> {
    const handle = await open(directory, 'r');
    try {
      await handle.sync();
    } finally {
      await handle.close();
    }
  }

  freeBytes(): number {
    return this.headroom.freeBytes();
  }

  spareBytes(): number {
    return this.headroom.spareBytes();
  }

  room(): Room {
    return this.headroom.room();
  }

  close(): void {
    for (const path of this.#descriptors.keys()) this.#forget(path);
  }

  /** Where the kernel cannot be asked, reads run inline until they have stalled the event loop for more than its share. */
  #readUnlessStalling(fd: number, into: Buffer, position: number): number {
    const startedAt = performance.now();
    if (this.#stallsPaidAt - startedAt > STALL_BURST_MS / STALL_SHARE) return 0;
    const bytes = fs.readSync(fd, into, 0, into.length, position);
    const stallMs = performance.now() - startedAt - CACHED_READ_MS - into.length / COPY_BYTES_PER_MS;
    if (stallMs > 0) {
      this.#stallsPaidAt =
        Math.max(this.#stallsPaidAt, startedAt) + Math.min(stallMs, 2 * STALL_BURST_MS) / STALL_SHARE;
    }
    return bytes;
  }

  #write(path: string, bytes: Buffer, position: number, expendable: boolean): void {
    const descriptor = this.#open(path, fs.constants.O_RDWR | fs.constants.O_CREAT);
    descriptor.unsynced ||= !expendable;
    for (let done = 0; done < bytes.length;) {
      done += fs.writeSync(descriptor.fd, bytes, done, bytes.length - done, position + done);
    }
    this.headroom.spent(bytes.length);
  }

  #explain(error: unknown): Error {
    if (!isOutOfSpace(error)) return error instanceof Error ? error : new Error(String(error));
    this.headroom.refused();
    return outOfSpace(error);
  }

  #open(path: string, flags: number): OpenDescriptor {
    let descriptor = this.#descriptors.get(path);
    if (descriptor) return descriptor;
    for (const [oldest, { unsynced }] of this.#descriptors) {
      if (this.#descriptors.size < MAX_OPEN_FILES) break;
      if (!unsynced) this.#forget(oldest);
    }
    descriptor = {
      fd: fs.openSync(path, flags, 0o600),
      users: 0,
      unsynced: false,
      forgotten: false,
      tellsCached: true,
    };
    this.#descriptors.set(path, descriptor);
    return descriptor;
  }

  async #using<Result>(descriptor: OpenDescriptor, job: (fd: number) => Promise<Result>): Promise<Result> {
    descriptor.users++;
    try {
      return await job(descriptor.fd);
    } finally {
      if (--descriptor.users === 0 && descriptor.forgotten) close(descriptor);
    }
  }

  #forgetUnder(path: string): void {
    for (const known of this.#descriptors.keys()) {
      if (known === path || known.startsWith(`${path}/`)) this.#forget(known);
    }
  }

  #forget(path: string): void {
    const descriptor = this.#descriptors.get(path);
    if (!descriptor) return;
    this.#descriptors.delete(path);
    descriptor.forgotten = true;
    if (descriptor.users === 0) close(descriptor);
  }
}
