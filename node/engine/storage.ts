import { LRUCache } from 'lru-cache';
import * as z from 'zod';
import { CloudfsError, codeOf } from '../api/errors.ts';
import { countSchema, type LogAddress, type VersionId, versionIdSchema } from '../api/ids.ts';
import type { Inheritance, OpenCloneSource } from './clone/inheritance.ts';
import { BLOCK_BYTES } from './log/entry.ts';
import type { PackIndexes } from './log/segment.ts';
import { Segments, type Span } from './log/segments.ts';
import { type Page, type PageId, type PageTree, withPages } from './map/page.ts';
import { PageCache, PageStore } from './map/page-store.ts';
import { unsharedPages } from './map/sharing.ts';
import { fromDatabase, sealJson, sortable, unsealJson } from '../platform/format.ts';
import type { Database, Platform, Put } from '../platform/platform.ts';
import { Serial } from '../platform/serial.ts';
import type { ReadCache } from '../platform/store/cache.ts';
import type { DiskKeys } from './disk-keys.ts';
import type { Encryption } from './encryption.ts';
import { Headers } from './collection/headers.ts';
import { Healer } from './integrity/healer.ts';
import { LostBlocks } from './integrity/lost-blocks.ts';
import { blockBytesOf, type State, stateSchema } from './state.ts';
import { Timekeeper } from './history/timekeeper.ts';

export const rootSchema = z.object({
  address: countSchema,
  page: countSchema,
  version: versionIdSchema,
  size: countSchema,
});
/** The stored block map of one version. */
export type Root = z.infer<typeof rootSchema>;

/** The addresses that a replica has left to the store. No file of its own straddles either end. */
const evictedSchema = z.object({ from: countSchema, to: countSchema });
export type Evicted = z.infer<typeof evictedSchema>;

const manifestSchema = z.object({
  /** By address. Each from `floor` on has a stored state, so a replay can start there. */
  roots: z.array(rootSchema),
  /** Entries are whole from here on. Below, only the blocks that a root refers to remain. */
  floor: countSchema,
  /** The last checkpoint, where start-up begins. A root above it was made by replay, and indexed no versions. */
  latest: countSchema,
  /** The maps of an image that is still arriving. */
  incoming: z.array(countSchema),
  /** An image has been taken, but its files are not all in place: the old log is still to `cut`, or is cut. */
  adoption: z.object({ cut: countSchema.nullable() }).nullable(),
  /** An image's roots all stay until the log reaches this, since entries still to come may pin them. */
  keepUntil: countSchema,
  /** At most this much garbage has come about since the last thorough collection. */
  debtBytes: z.number(),
  evicted: evictedSchema.nullable(),
  /** What a block takes in the log. A storage that is kept only for its branches has no state to say so. */
  blockBytes: countSchema,
});
export type StorageManifest = z.infer<typeof manifestSchema>;

/** Dropping a snapshot may free any amount. */
export const UNKNOWN_DEBT_BYTES = 2 ** 44;

const EMPTY: StorageManifest = {
  roots: [],
  floor: 0,
  latest: 0,
  incoming: [],
  adoption: null,
  keepUntil: 0,
  debtBytes: 0,
  evicted: null,
  blockBytes: BLOCK_BYTES,
};

/** What is stored in one batch with a change of the manifest. */
export interface Commit {
  manifest: StorageManifest;
  pages?: ReadonlyMap<PageId, Page>;
  state?: State;
  puts?: Put[];
}

export interface Hold {
  release(): void;
}

export interface HeldRoot extends Hold {
  root: Root;
}

/** What all the storages of a host share. */
export class HostResources {
  readonly pages: PageCache;
  readonly packIndexes: PackIndexes;
  readonly time: Timekeeper;
  /** Deciding which pages are shared, and freeing the rest, must be one step. */
  readonly commits = new Serial();

  constructor(
    readonly platform: Platform,
    readonly cache: ReadCache,
    readonly openImage: OpenCloneSource,
    readonly keys: DiskKeys,
  ) {
    this.pages = new PageCache(platform);
    this.time = new Timekeeper(platform.clock);
    this.packIndexes = new LRUCache({
      maxSize: platform.limits.pageCacheBytes / 2,
      sizeCalculation: (index) => (index instanceof Float64Array ? index : index.bytes).byteLength + 400,
    });
  }
}

/** Where a branch leaves its parent. */
export interface BranchPoint {
  storage: Storage;
  address: LogAddress;
  version: VersionId;
}

export function collected(): CloudfsError {
  return new CloudfsError('not-found', 'That version has been collected.');
}

function pagesOf(manifest: StorageManifest): PageId[] {
  return [...manifest.roots.map(({ page }) => page), ...manifest.incoming];
}

async function hasKeys(database: Database, prefix: string): Promise<boolean> {
  try {
    for await (const entry of database.entries(prefix, 'ascending')) return entry.length > 0;
    return false;
  } catch {
    return true;
  }
}

/** The segments and stored roots of one replica. It outlives the replica while a branch reads from it. */
export class Storage {
  readonly platform: Platform;
  readonly segments: Segments;
  readonly pages: PageStore;
  readonly headers: Headers;
  readonly lost: LostBlocks;
  readonly healer: Healer = new Healer(this);
  /** A segment is rewritten or evicted, never both at once. */
  readonly rewrites = new Serial();
  readonly branches = new Set<Storage>();
  /** For a clone. It is set when a volume first opens. */
  inheritance: Inheritance | undefined;
  /** For an encrypted disk, and set at the same time. */
  encryption: Encryption | undefined;
  /** Its files are going or gone, so what a late reader misses there is no damage. */
  isErased = false;
  /** The roots that are being made, by address. */
  readonly replays = new Map<LogAddress, Promise<unknown>>();
  /** Every storage that shares pages with this one, itself included. */
  readonly #family: Set<Storage>;
  readonly #rootHolds = new Set<HeldRoot>();
  readonly #logHolds = new Set<{ address: LogAddress }>();
  #manifest = EMPTY;
  /** What a commit under way is storing. Nobody may take up again what that drops. */
  #next: StorageManifest | undefined;

  constructor(
    readonly resources: HostResources,
    readonly directory: string,
    readonly key: string,
    readonly base?: BranchPoint,
  ) {
    this.platform = resources.platform;
    const below = base && { segments: base.storage.segments, address: base.address };
    this.segments = new Segments(this.platform, resources.packIndexes, directory, below);
    this.pages = base?.storage.pages ?? new PageStore(resources.pages, key);
    this.headers = new Headers(this.platform.database, `volume/${key}/headers/`);
    this.lost = new LostBlocks(`volume/${key}/lost`, (put) => this.commit((manifest) => ({ manifest, puts: [put()] })));
    this.#family = (base ? base.storage.#family : new Set<Storage>()).add(this);
    base?.storage.branches.add(this);
  }

  get manifest(): StorageManifest {
    return this.#manifest;
  }

  get blockBytes(): number {
    return this.#manifest.blockBytes;
  }

  get floor(): LogAddress {
    return (this.#next ?? this.#manifest).floor;
  }

  get roots(): Root[] {
    const next = this.#next;
    return next ? this.#manifest.roots.filter((root) => next.roots.includes(root)) : this.#manifest.roots;
  }

  get versionPrefix(): string {
    return `volume/${this.key}/version/`;
  }

  /** Call it for a whole family before any commit, which must know every root that shares a page. */
  async load(): Promise<void> {
    try {
      const stored = this.platform.database.get(this.#manifestKey);
      if (stored) this.#manifest = unsealJson(manifestSchema, stored, `The manifest of ${this.key}`);
      this.lost.load(this.platform.database);
    } finally {
      await this.segments.load();
    }
  }

  /** Whether any of its log is in the store only, here or in an ancestor. */
  get hasEvicted(): boolean {
    const { base } = this;
    return (
      this.#manifest.evicted !== null || (base !== undefined && base.storage.#evictedBelow(base.address).length > 0)
    );
  }

  isEvicted(address: LogAddress): boolean {
    const { evicted } = this.#manifest;
    if (evicted && address >= evicted.from && address < evicted.to) return true;
    return this.base !== undefined && address < this.base.address && this.base.storage.isEvicted(address);
  }

  /** The spans of [from, to) that are not evicted. */
  async localSpans(from: LogAddress, to: LogAddress): Promise<Span[]> {
    const spans: Span[] = [];
    let start = from;
    for (const gap of [...this.#evictedBelow(to), { from: to, to }].sort((a, b) => a.from - b.from)) {
      if (start < gap.from) spans.push(...(await this.segments.spans(start, gap.from)));
      start = Math.max(start, gap.to);
    }
    return spans;
  }

  stateAt(root: Pick<Root, 'address'>): State {
    if (root.address < this.floor) throw collected();
    const what = `The checkpoint at ${root.address} of ${this.key}`;
    return fromDatabase(() => unsealJson(stateSchema, this.platform.database.get(this.#stateKey(root.address)), what));
  }

  treeOf({ page }: Root): PageTree {
    return { pages: this.pages, root: page };
  }

  /** Keeps a root, and so its pages and blocks. */
  hold(root: Root): HeldRoot {
    const hold: HeldRoot = { root, release: () => this.#rootHolds.delete(hold) };
    this.#rootHolds.add(hold);
    return hold;
  }

  isHeld(root: Root): boolean {
    return [...this.#rootHolds].some((hold) => hold.root.address === root.address);
  }

  /** Asks that the floor stay at or below `address`. A host that is short of space does not listen. */
  holdLog(address: LogAddress): Hold & { address: LogAddress } {
    const hold = { address, release: () => this.#logHolds.delete(hold) };
    this.#logHolds.add(hold);
    return hold;
  }

  get heldLogStart(): LogAddress {
    return Math.min(...[...this.#logHolds].map(({ address }) => address));
  }

  /** Stores what `prepare` makes of the manifest of that moment, and frees the pages that no root reaches then. */
  commit(prepare: (manifest: StorageManifest) => Commit | undefined): Promise<void> {
    return this.resources.commits.run(async () => {
      if (!this.#family.has(this)) throw new CloudfsError('not-found', 'The replica has been deleted.');
      const before = this.#manifest;
      const { manifest, pages = new Map<PageId, Page>(), state, puts = [] } = prepare(before) ?? {};
      if (!manifest) return;
      // A checkpoint and a replay may each have made a root at one address.
      const remaining = new Set(manifest.roots.map(({ address }) => address));
      const stateless = before.roots.filter(
        ({ address }) => address >= before.floor && (address < manifest.floor || !remaining.has(address)),
      );
      this.#next = manifest;
      try {
        await this.pages.commit(pages, await this.#unshared(before, manifest, pages), [
          ...stateless.map(({ address }) => ({ key: this.#stateKey(address) })),
          ...(state ? [{ key: this.#stateKey(state.end), value: sealJson(state) }] : []),
          ...puts,
          { key: this.#manifestKey, value: sealJson(manifest) },
        ]);
        this.#manifest = manifest;
      } finally {
        this.#next = undefined;
      }
    });
  }

  /** Deletes the segments, roots and pages. Nothing may read from them any more. */
  async erase(): Promise<void> {
    const { database } = this.platform;
    this.isErased = true;
    // The files go first: on a full host they are what makes room for the rest.
    await this.segments.erase();
    await this.platform.files.remove(this.stagingDirectory);
    const alone = this.#family.size === 1 && this.#family.has(this);
    if (this.#manifest !== EMPTY && !alone) await this.commit(() => ({ manifest: EMPTY }));
    // A commit that is under way would otherwise store its pages after they were cleared.
    await this.resources.commits.run(() => Promise.resolve(this.#family.delete(this)));
    this.#manifest = EMPTY;
    this.base?.storage.branches.delete(this);
    // A first commit that was cut short leaves pages and no manifest.
    const hasPages = alone && (await hasKeys(database, this.pages.prefix));
    if (!hasPages && !(await hasKeys(database, `volume/${this.key}/`))) return;
    if (alone) await database.clear(this.pages.prefix);
    await database.clear(`volume/${this.key}/`);
    await this.compact();
  }

  /** Has the database give back the space of this storage's deleted pages and versions. */
  async compact(): Promise<void> {
    await this.pages.deleteFreed();
    for (const prefix of [`volume/${this.key}/`, this.pages.prefix]) await this.platform.database.compact(prefix);
  }

  /** Where the files of an image gather until all of it has arrived. */
  get stagingDirectory(): string {
    return `${this.directory}/staged`;
  }

  #evictedBelow(end: LogAddress): Evicted[] {
    const {
      base,
      manifest: { evicted },
    } = this;
    const own = evicted && evicted.from < end ? [{ from: evicted.from, to: Math.min(evicted.to, end) }] : [];
    return base ? [...base.storage.#evictedBelow(Math.min(end, base.address)), ...own] : own;
  }

  get #manifestKey(): string {
    return `volume/${this.key}/manifest`;
  }

  #stateKey(address: LogAddress): string {
    return `volume/${this.key}/state/${sortable(address)}`;
  }

  async #unshared(
    before: StorageManifest,
    after: StorageManifest,
    added: ReadonlyMap<PageId, Page>,
  ): Promise<PageId[]> {
    const remaining = new Set(pagesOf(after));
    const dropped = pagesOf(before).filter((page) => !remaining.has(page));
    if (dropped.length === 0) return [];
    const kept = [...this.#family].flatMap((storage) => pagesOf(storage === this ? after : storage.#manifest));
    try {
      return await unsharedPages(this.platform.clock, withPages(this.pages, added), dropped, kept);
    } catch (error) {
      // With a relative's page unreadable, what it shares is unknown. Leaking is the safe side.
      if (codeOf(error) === 'damaged') return [];
      throw error;
    }
  }
}

/** The manifest with one more root, in its place. */
export function withRoot(manifest: StorageManifest, state: State, page: PageId): StorageManifest {
  const root = { address: state.end, page, version: state.version, size: state.size };
  const roots = [...manifest.roots, root].sort((a, b) => a.address - b.address);
  return { ...manifest, roots, blockBytes: blockBytesOf(state) };
}
