// The interfaces through which a node reaches clocks, files and its database. The simulation has its own.
import type { Token } from '../api/ids.ts';

export interface Timer {
  cancel(): void;
}

export interface Clock {
  /** Milliseconds that never run backwards, and go on while the machine is suspended. */
  now(): number;
  /** Milliseconds since 1970. It may be wrong, or be set at any moment. */
  wallMs(): number;
  after(delayMs: number, action: () => void): Timer;
  /** Runs `action` once the event loop has taken in the input that is ready. */
  soon(action: () => void): void;
}

/** `low` gives up history; `full` refuses new data, so that the rest is left for freeing space. */
export type Room = 'ample' | 'low' | 'full';

export interface FileOrigin {
  /** Stays the same for as long as the file does, and differs in a copy. */
  id: string;
  /** Something other than a write changed it last, as when a backup is put back over it with its old times. */
  touched: boolean;
}

/** Files by path. Nothing survives a power cut until it is synced: neither bytes nor directory entries. */
export interface Files {
  /** Resolves with the number of bytes read, which is short only at the end of the file. */
  read(path: string, into: Buffer, position: number): Promise<number>;
  /** Reads as many bytes as can be had without waiting for the disk, and returns their number. Never throws. */
  readCached(path: string, into: Buffer, position: number): number;
  /** Says that a synced file will not be read soon. */
  uncache(path: string): void;
  /**
   * Hands the bytes to the operating system, making the file if need be. Throws `no-space`. No sync will ask
   * after `expendable` bytes.
   */
  write(path: string, bytes: Buffer, position: number, expendable?: boolean): void;
  /** Throws ENOENT if the file has been deleted meanwhile, since nothing could read it back. */
  sync(path: string): Promise<void>;
  /** Writes and syncs a small file, without ever blocking. Throws ENOENT if its directory is not the one that it was. */
  probe(path: string): Promise<void>;
  truncate(path: string, sizeBytes: number): Promise<void>;
  size(path: string): Promise<number>;
  origin(path: string): Promise<FileOrigin>;
  rename(from: string, to: string): Promise<void>;
  /** Removes a file or a whole directory, if it is there. */
  remove(path: string): Promise<void>;
  /** Empty for a directory that is not there. */
  list(directory: string): Promise<string[]>;
  /** Its parent must be there: a drive that has gone is not made up for on the file system below. */
  makeDirectory(directory: string): Promise<void>;
  syncDirectory(directory: string): Promise<void>;
  freeBytes(): number;
  /** What new replicas may take, and still leave room for the writes to those that are here. */
  spareBytes(): number;
  room(): Room;
}

/** Without a value, the key is deleted. */
export interface Put {
  key: string;
  value?: Buffer;
}

export interface Database {
  /** How often, since it was opened, it has found that keys are lost or have gone back to older values. */
  readonly losses: number;
  get(key: string): Buffer | undefined;
  /** As `get`, but a slow disk does not stall the event loop. */
  fetch(keys: string[]): Promise<(Buffer | undefined)[]>;
  /**
   * Atomic, and synced when it resolves. If it rejects, nothing has changed, though a crash may yet bring the batch back.
   * Rejects with `no-space` unless `followingBytes` more would fit too.
   */
  write(batch: Put[], followingBytes?: number): Promise<void>;
  entries(prefix: string, order: 'ascending' | 'descending'): AsyncIterable<[string, Buffer]>;
  clear(prefix: string): Promise<void>;
  /** Gives back the space of deleted keys. */
  compact(prefix: string): Promise<void>;
  /** Looks for damage in its own files, and drops what is damaged. */
  check(): Promise<void>;
}

export interface Random {
  /** Unpredictable, since keys and salts are made of these. */
  token(): Token;
  /** In [0, 1). */
  fraction(): number;
}

/** Sizes that the simulation shrinks, so that a short run crosses each of them many times. */
export interface Limits {
  segmentBytes: number;
  /** The log between two checkpoints. */
  checkpointBytes: number;
  /** Half of the memory for maps. The indexes of packs, unstored changes and sorting share the other half. */
  pageCacheBytes: number;
  /** How many changes wait in one buffer of a map. */
  bufferMappings: number;
  /** How many pages one write to the database deletes. */
  deletionsAtOnce: number;
  /** How many blocks are put in the order of their addresses at once. */
  sortMappings: number;
  /** The blocks of the disk that one sorted pack is for. Its files are read by this, so it must never change. */
  bandBlocks: number;
}

export interface DirectoryFormat {
  /** The newest format that this data directory may be written in. */
  readonly version: number;
  /** To the newest that this build reads, after which earlier ones refuse the directory. Durable before it shows. */
  raise(): Promise<void>;
}

/** All that the storage core touches outside itself, apart from the network. */
export interface Platform {
  clock: Clock;
  files: Files;
  database: Database;
  format: DirectoryFormat;
  random: Random;
  limits: Limits;
  close(): Promise<void>;
}

export function sleep(clock: Clock, delayMs: number): Promise<void> {
  return new Promise((resolve) => clock.after(delayMs, resolve));
}

/** Lets timers and sockets run in the middle of a long job. */
export function nextTurn(clock: Clock): Promise<void> {
  return new Promise((resolve) => clock.soon(resolve));
}
