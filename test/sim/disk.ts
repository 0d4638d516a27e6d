import { basename, dirname } from 'node:path';
import { CloudfsError } from '../../node/api/errors.ts';
import { FORMAT } from '../../node/api/format.ts';

const SECTOR_BYTES = 512;
const DIRECTORY = 'directory';

let filesMade = 0;

export const systemError = (code, path) => Object.assign(new Error(`${code}: ${path}`), { code });
const vanished = (path) => Object.assign(systemError('ENOENT', path), { hasVanished: true });
const noSpace = () => new CloudfsError('no-space', 'The simulated disk is full.');

/** As the real database reports a read that fails. */
function unreadable({ message }) {
  throw new CloudfsError('damaged', `The database cannot be read: ${message}`);
}

class Content {
  bytes = Buffer.alloc(0);
  size = 0;

  apply({ position, data }) {
    const end = position + (data?.length ?? 0);
    if (end > this.bytes.length) this.bytes = Buffer.concat([this.bytes], 2 * end);
    if (data) data.copy(this.bytes, position);
    else this.bytes.fill(0, position);
    this.size = data ? Math.max(this.size, end) : position;
  }

  copy() {
    return Object.assign(new Content(), { bytes: Buffer.from(this.bytes), size: this.size });
  }
}

/** `cached` is what reads see, and `stored` what is on the platter. A change without data is a truncation. */
class File {
  id = String(++filesMade).padStart(12);
  cached = new Content();
  stored = new Content();
  unsynced = [];

  change(change) {
    this.cached.apply(change);
    this.unsynced.push(change);
  }
}

function applyToNames(names, { from, to, node }) {
  if (from && names.get(from) === DIRECTORY) {
    for (const path of [...names.keys()]) if (path.startsWith(`${from}/`)) names.delete(path);
  }
  if (from) names.delete(from);
  if (to) names.set(to, node);
}

/** A host's storage, which outlives its processes: files with a page cache, and a database. */
export class Disk {
  names = new Map([['/', DIRECTORY]]);
  database = new Map();
  /** The replicator's files, each of which is replaced whole. */
  state = new Map();
  /** `dry` is beyond `full`: writes that need space fail. */
  room = 'ample';
  failsNextSync = false;
  /** Called before every operation that changes anything. */
  onOperation = () => {};
  #storedNames = new Map(this.names);
  #unsyncedNames = [];
  #unsyncedBatches = new Set();

  constructor(random, format = FORMAT) {
    this.random = random;
    this.format = format;
  }

  /** Each unsynced sector, truncation and directory change is kept or lost by itself. */
  cutPower() {
    const { random } = this;
    const keep = random.pick([0, 0.5, 0.9, 1]);
    for (const change of this.#unsyncedNames.splice(0))
      if (random.chance(keep)) applyToNames(this.#storedNames, change);
    for (const path of [...this.#storedNames.keys()].sort()) {
      if (!this.#storedNames.has(dirname(path))) this.#storedNames.delete(path);
    }
    this.names = new Map(this.#storedNames);
    for (const file of new Set(this.names.values())) {
      if (file === DIRECTORY) continue;
      for (const { position, data } of file.unsynced.splice(0)) {
        if (!data && random.chance(keep)) file.stored.apply({ position });
        for (let at = 0, end; at < (data?.length ?? 0); at = end) {
          end = at + SECTOR_BYTES - ((position + at) % SECTOR_BYTES);
          if (random.chance(keep)) file.stored.apply({ position: position + at, data: data.subarray(at, end) });
        }
      }
      file.cached = file.stored.copy();
    }
  }

  /** A batch that was being written when the process ended may have got through. */
  endProcess() {
    for (const batch of this.#unsyncedBatches) if (this.random.chance(0.5)) this.#applyBatch(batch);
    this.#unsyncedBatches.clear();
  }

  /** As a snapshot of the drive would have it. A copy that is made file by file has new files. */
  copy(hasSameFiles) {
    const copyOf = ({ id, cached }) =>
      Object.assign(new File(), { cached: cached.copy(), stored: cached.copy() }, hasSameFiles && { id });
    const copy = new Disk(this.random, this.format);
    for (const [path, node] of this.names) copy.names.set(path, node === DIRECTORY ? node : copyOf(node));
    copy.#storedNames = new Map(copy.names);
    for (const [key, value] of this.database) copy.database.set(key, Buffer.from(value));
    copy.state = new Map(this.state);
    return copy;
  }

  rot(path, position) {
    const { cached, stored } = this.names.get(path);
    for (const content of [cached, stored]) if (position < content.size) content.bytes[position] ^= 0x10;
  }

  /** All but the one that only probes the drive. */
  filePaths() {
    return [...this.names].filter(([path, node]) => node !== DIRECTORY && path !== '/probe').map(([path]) => path);
  }

  fileBytes() {
    return this.filePaths().reduce((sum, path) => sum + this.names.get(path).cached.size, 0);
  }

  connectState({ later, isGone }) {
    const replace = (path, text) => {
      if (isGone()) throw vanished(path);
      if (this.room === 'dry') throw systemError('ENOSPC', path);
      this.state.set(path, text);
    };
    return {
      read: (path) => later('read', () => this.state.get(path)),
      replace: (path, text) => later('sync', () => replace(path, text)),
    };
  }

  /** The files and the database of a node that does its IO through this connection to the drive. */
  connect({ later, inline, isAlive, isSound, isGone }) {
    const changing = (kind, action, onFailure) => {
      if (isAlive()) this.onOperation();
      return later(kind, action, onFailure);
    };
    const reach = (path) => {
      if (isGone()) throw vanished(path);
      return path;
    };
    const files = {
      read: async (path, into, position) => {
        const { cached } = this.#file(reach(path));
        return later('read', () =>
          cached.bytes.copy(into, 0, Math.min(position, cached.size), Math.min(cached.size, position + into.length)),
        );
      },
      readCached: (path, into, position) => {
        const cached = this.names.get(path)?.cached;
        if (!cached || !isSound() || !this.random.chance(0.7)) return 0;
        return cached.bytes.copy(
          into,
          0,
          Math.min(position, cached.size),
          Math.min(cached.size, position + into.length),
        );
      },
      uncache: () => undefined,
      write: (path, bytes, position) => {
        inline('inline write');
        // A file that is open takes writes even when its directory is gone.
        if (!this.names.has(path)) reach(path);
        if (isAlive()) this.onOperation();
        if (isAlive()) this.#write(path, bytes, position);
      },
      sync: async (path) => {
        const file = this.#file(reach(path));
        const changes = new Set(file.unsynced);
        // As on Linux, the pages count as clean even if the sync fails, and stay in the cache.
        const clean = () => (file.unsynced = file.unsynced.filter((change) => !changes.has(change)));
        const store = () => {
          const done = file.unsynced.filter((change) => changes.has(change));
          clean();
          if (this.failsNextSync) {
            this.failsNextSync = false;
            throw systemError('EIO', path);
          }
          for (const change of done) file.stored.apply(change);
        };
        return changing('sync', store, clean);
      },
      probe: (path) =>
        later('sync', () => {
          if (!this.names.has(reach(path))) this.#write(path, Buffer.alloc(1), 0);
        }),
      origin: (path) => later('read', () => ({ id: this.#file(reach(path)).id, touched: false })),
      truncate: (path, position) => changing('name', () => this.#file(reach(path)).change({ position })),
      size: (path) => later('read', () => this.#file(reach(path)).cached.size),
      rename: (from, to) => changing('name', () => this.#changeNames({ from, to, node: this.#file(reach(from)) })),
      remove: (path) => changing('name', () => !isGone() && this.names.has(path) && this.#changeNames({ from: path })),
      list: (directory) =>
        later('read', () =>
          [...this.names.keys()]
            .filter((path) => !isGone() && dirname(path) === directory)
            .map((path) => basename(path))
            .sort(),
        ),
      makeDirectory: (path) =>
        changing('name', () => {
          if (this.names.has(reach(path))) return;
          if (this.room === 'dry') throw noSpace();
          this.#changeNames({ to: path, node: DIRECTORY });
        }),
      syncDirectory: (directory) => {
        const inside = (path) => path !== undefined && dirname(path) === directory;
        const changes = new Set(this.#unsyncedNames.filter(({ from, to }) => inside(from) || inside(to)));
        return changing('sync', () => {
          reach(directory);
          for (const change of this.#unsyncedNames) if (changes.has(change)) applyToNames(this.#storedNames, change);
          this.#unsyncedNames = this.#unsyncedNames.filter((change) => !changes.has(change));
        });
      },
      freeBytes: () => (this.room === 'dry' ? 0 : 2 ** 30),
      spareBytes: () => (['dry', 'full'].includes(this.room) ? 0 : 2 ** 29),
      room: () => (this.room === 'dry' ? 'full' : this.room),
    };
    const keysOf = (prefix) => [...this.database.keys()].filter((key) => key.startsWith(prefix)).sort();
    const { database: stored } = this;
    const database = {
      losses: 0,
      check: async () => {},
      get: (key) => {
        try {
          inline('inline read');
        } catch (error) {
          unreadable(error);
        }
        return stored.get(key);
      },
      fetch: (keys) => later('read', () => keys.map((key) => stored.get(key))).catch(unreadable),
      write: async (batch) => {
        if (this.room === 'dry') throw noSpace();
        if (isAlive()) this.#unsyncedBatches.add(batch);
        return changing('sync', () => this.#unsyncedBatches.delete(batch) && this.#applyBatch(batch));
      },
      async *entries(prefix, order) {
        const entries = keysOf(prefix).map((key) => [key, stored.get(key)]);
        for (const entry of order === 'ascending' ? entries : entries.reverse()) yield await later('read', () => entry);
      },
      clear: (prefix) => changing('name', () => keysOf(prefix).forEach((key) => stored.delete(key))),
      compact: () => later('read', () => {}),
    };
    const format = {
      version: this.format,
      raise: async () => {
        await changing('sync', () => reach('/host.json') && (this.format = FORMAT));
        format.version = FORMAT;
      },
    };
    return { files, database, format };
  }

  #applyBatch(batch) {
    for (const { key, value } of batch) {
      if (value) this.database.set(key, Buffer.from(value));
      else this.database.delete(key);
    }
  }

  #write(path, bytes, position) {
    if (!this.names.has(dirname(path))) throw systemError('ENOENT', path);
    if (!this.names.has(path)) this.#changeNames({ to: path, node: new File() });
    const file = this.#file(path);
    const fits = this.room !== 'dry' || position + bytes.length <= file.cached.size;
    file.change({ position, data: Buffer.from(fits ? bytes : bytes.subarray(0, this.random.below(bytes.length))) });
    if (!fits) throw noSpace();
  }

  #changeNames(change) {
    applyToNames(this.names, change);
    this.#unsyncedNames.push(change);
  }

  #file(path) {
    const file = this.names.get(path);
    if (!file) throw systemError('ENOENT', path);
    return file;
  }
}
