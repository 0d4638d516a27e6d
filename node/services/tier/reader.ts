import pLimit from 'p-limit';
import { CloudfsError, codeOf, messageOf } from '../../api/errors.ts';
import type { LogAddress } from '../../api/ids.ts';
import type { Lineage } from '../../engine/log/tiering.ts';
import { damaged } from '../../platform/format.ts';
import { Serial } from '../../platform/serial.ts';
import type { Host } from '../../replica/host.ts';
import type { FrameSource } from '../../platform/store/cache.ts';
import { ReadAhead } from '../../platform/store/read-ahead.ts';
import type { ByteRange } from '../../platform/store/store.ts';
import type { Remote } from '../../engine/integrity/healer.ts';
import type { State } from '../../engine/state.ts';
import { lineageOf } from '../../engine/tier-state.ts';
import { Bucket, isLost, unlessLost } from './bucket.ts';
import { loadManifest, type Manifest, newestManifest, objectsIn, type StoredObject } from './manifest.ts';
import { hasToken, manifestsOf, parseName, TWIN } from './names.ts';
import { cover, indexOf, locate } from './objects.ts';

/** A collection may move a block between the look-up and the read, and again after that. */
const ATTEMPTS = 4;
/** What is lost is healed block by block, and the store is not asked again for each. */
const REMEMBER_MS = 1000;
const PARALLEL_CHECKS = 2;

/** Thrown in place of asking the store what it has just answered. */
class StillLost extends CloudfsError {}

/** The last manifest of one lineage that this replica has seen. Any that still has an address gives the right bytes. */
class Catalog {
  manifest: Manifest | undefined;
  /** When the store was last found to have no manifest that can be read, unless it has had one since. */
  missedAt: number | undefined;
  /** The manifest, if the last look found it still to be the newest. */
  checked: Manifest | undefined;
  readonly #loads = new Serial();
  #queued: Promise<void> | undefined;

  constructor(
    private readonly host: Host,
    private readonly lineage: Lineage,
  ) {}

  /** Looks at the store after the call. The manifest that the log names saves a listing, if it is news. */
  refresh(logged: string | undefined): Promise<void> {
    return (this.#queued ??= this.#loads.run(async () => {
      this.#queued = undefined;
      const { host, lineage, manifest } = this;
      const bucket = new Bucket(host);
      const name = logged && manifestsOf(lineage) + logged;
      const isNews = name && name > (manifest?.name ?? '');
      const named = isNews ? await loadManifest(bucket, name, manifest).catch(unlessLost) : undefined;
      const newest = named ?? (await newestManifest(bucket, lineage, manifest).catch(unlessLost));
      this.checked = newest && newest === manifest ? newest : undefined;
      this.manifest = newest ?? manifest;
      this.missedAt = newest ? undefined : host.platform.clock.now();
    }));
  }
}

interface Place {
  catalog: Catalog;
  logged: string | undefined;
  /** From here on, that lineage's addresses mean something else. */
  end: LogAddress;
}

/** Reads one replica's log from the store, through the host's caches. */
export class StoreReader implements Remote {
  readonly #bucket: Bucket;
  readonly #catalogs = new Map<Lineage, Catalog>();
  readonly #ahead = new ReadAhead();
  /** Objects that are gone, and runs of frames that are damaged. */
  #lost = { since: -Infinity, storedAt: 0, keys: new Set<string>() };
  /** A manifest that kept the last eviction waiting. */
  #stranger: string | undefined;

  /**
   * `state` gives the last that the replica had, even while it is closed. `suspect` hears of objects that cannot be read,
   * or of none if it is the manifest that is amiss.
   */
  constructor(
    private readonly host: Host,
    private readonly state: () => State | undefined,
    private readonly suspect: (objects: string[]) => void,
    private readonly isSecret = false,
  ) {
    this.#bucket = new Bucket(host);
  }

  mayHave(address: LogAddress): boolean {
    const tier = this.state()?.tier;
    return address < Math.max(tier?.stored?.end ?? 0, tier?.from?.address ?? 0);
  }

  async read(address: LogAddress, into: Buffer): Promise<number | undefined> {
    let result: number | undefined;
    let damage: CloudfsError | undefined;
    for (const place of this.#places().filter(({ end }) => address < end)) {
      try {
        result = (await this.#readFrom(place, address, into.subarray(0, place.end - address))) ?? result;
        if (result) return result;
      } catch (error) {
        if (error instanceof CloudfsError && error.code === 'damaged') damage ??= error;
        else
          throw new CloudfsError('unavailable', `The data is in the store only. ${messageOf(error)}`, { cause: error });
      }
    }
    if (damage) throw damage;
    return result;
  }

  /**
   * Whether this host, with its own settings, can read [from, to) back from the store at present, and no rival may delete
   * it there. Downloads cost money, so unless it `isThorough`, it reads only the ends of each object. `checked` has the
   * objects that others have tried already, after they saw to the keys.
   */
  async holds(from: LogAddress, to: LogAddress, isThorough: boolean, checked = new Set<string>()): Promise<boolean> {
    const state = this.state();
    if (!state) return false;
    const lineage = lineageOf(state);
    const newest = (await this.#bucket.list(manifestsOf(lineage))).at(-1) ?? '';
    const logged = state.tier?.stored?.manifest ?? '';
    const catalog = this.#catalog(lineage);
    const isLogged = parseName(newest).order === logged && (newest.endsWith(TWIN) || !hasToken(logged));
    if (isLogged && catalog.manifest?.name !== manifestsOf(lineage) + logged) await catalog.refresh(logged);
    const manifest =
      isLogged && catalog.manifest?.name === manifestsOf(lineage) + logged ? catalog.manifest : undefined;
    // For a moment of every commit, the newest is not the log's.
    if (!manifest && newest === this.#stranger) this.suspect([]);
    this.#stranger = manifest ? undefined : newest;
    if (!manifest || manifest.end < to) return false;
    const limit = pLimit(PARALLEL_CHECKS);
    const bad: string[] = [];
    const { sealed } = this.#bucket;
    // This host has the key in memory, which says nothing of the store.
    if (checked.size === 0) await sealed.keys.mend();
    const check = async ({ name, contentBytes, storedBytes }: StoredObject): Promise<void> => {
      if (checked.has(name)) return;
      await (isThorough ? sealed.get(name, undefined, storedBytes) : sealed.checkEnds(name, contentBytes, storedBytes));
      checked.add(name);
    };
    const checks = objectsIn(manifest, from, to).map((object) =>
      limit(() => check(object)).catch((error: unknown) => unlessLost(error) ?? bad.push(object.name)),
    );
    await Promise.all(checks).finally(() => limit.clearQueue());
    if (bad.length > 0) this.suspect(bad);
    return bad.length === 0;
  }

  #places(): Place[] {
    const state = this.state();
    if (!state?.tier) return [];
    const { stored, from } = state.tier;
    const own = { catalog: this.#catalog(lineageOf(state)), logged: stored?.manifest, end: Infinity };
    if (!from) return [own];
    const origin = { catalog: this.#catalog(from.lineage), logged: undefined, end: from.address };
    return stored?.head ? [own, origin] : [origin, own];
  }

  #catalog(lineage: Lineage): Catalog {
    const catalog = this.#catalogs.get(lineage) ?? new Catalog(this.host, lineage);
    this.#catalogs.set(lineage, catalog);
    return catalog;
  }

  async #readFrom({ catalog, logged }: Place, address: LogAddress, into: Buffer): Promise<number | undefined> {
    for (let attempt = 1; ; attempt++) {
      const { manifest, missedAt = -Infinity } = catalog;
      const [object] = manifest ? objectsIn(manifest, address, address + 1) : [];
      let failure: unknown;
      try {
        const bytes = manifest && object ? await this.#readObject(manifest, object, address, into) : 0;
        if (bytes) return bytes;
      } catch (error) {
        unlessLost((failure = error));
        if (!(error instanceof StillLost)) catalog.checked = undefined;
      }
      const isKnown =
        (failure instanceof StillLost && catalog.checked === manifest) ||
        this.host.platform.clock.now() - missedAt < REMEMBER_MS;
      const isNews = !!logged && logged > parseName(manifest?.name ?? '').order && missedAt === -Infinity;
      if (attempt < ATTEMPTS && (!isKnown || isNews)) await catalog.refresh(logged);
      if (attempt < ATTEMPTS && catalog.manifest !== manifest) continue;
      if (catalog.missedAt !== undefined) return logged === undefined ? undefined : void this.suspect([]);
      if (!object || !failure) return manifest && address < manifest.end ? 0 : undefined;
      if (!object.lost) this.suspect([object.name]);
      throw damaged(`The store has lost or damaged the object ${object.name}.`);
    }
  }

  async #readObject(manifest: Manifest, object: StoredObject, address: LogAddress, into: Buffer): Promise<number> {
    const ahead = this.#ahead.after(address, into.length);
    const range = locate(object, await this.#index(object), address, address + into.length);
    const pieces = this.#fetch(object, range);
    if (ahead) this.#prefetch(manifest, ahead.offset, ahead.offset + ahead.length);
    return (await pieces).reduce((done, piece) => done + piece.copy(into, done), 0);
  }

  #prefetch(manifest: Manifest, from: LogAddress, to: LogAddress): void {
    for (const object of objectsIn(manifest, from, to)) {
      this.#index(object)
        .then((index) => this.#fetch(object, cover(object, index, from, to)))
        .catch(() => undefined);
    }
  }

  async #index(object: StoredObject): Promise<Float64Array | undefined> {
    if (object.kind === 'log') return undefined;
    const { packIndexes } = this.host.resources;
    const cached = packIndexes.get(object.name);
    if (cached instanceof Float64Array) return cached;
    const index = indexOf(object, Buffer.concat(await this.#fetch(object, { offset: 0, length: object.split })));
    packIndexes.set(object.name, index);
    return index;
  }

  async #fetch({ name, contentBytes }: StoredObject, { offset, length }: ByteRange): Promise<Buffer[]> {
    return length > 0 ? this.host.resources.cache.read(this.#source(name, contentBytes), offset, length) : [];
  }

  #source(name: string, contentBytes: number): FrameSource {
    const source = this.#bucket.sealed.source(name, contentBytes);
    const { clock } = this.host.platform;
    const fetch = async (first: number, count: number): Promise<Buffer[]> => {
      const run = `${name} ${first} ${count}`;
      // A new entry about the store may say that the object is back.
      const storedAt = this.state()?.tier?.storedAt ?? 0;
      if (clock.now() - this.#lost.since >= REMEMBER_MS || storedAt !== this.#lost.storedAt)
        this.#lost = { since: clock.now(), storedAt, keys: new Set() };
      if (this.#lost.keys.has(name) || this.#lost.keys.has(run)) throw new StillLost('damaged', `${name} is lost.`);
      return source.fetch(first, count).catch((error: unknown) => {
        if (isLost(error)) this.#lost.keys.add(codeOf(error) === 'not-found' ? name : run);
        throw error;
      });
    };
    return { ...source, isSecret: this.isSecret, fetch };
  }
}
