import { CloudfsError, codeOf, messageOf } from '../api/errors.ts';
import type { LogAddress } from '../api/ids.ts';
import type { Lineage } from '../log/tiering.ts';
import { damaged } from '../platform/format.ts';
import { sleep } from '../platform/platform.ts';
import { Serial } from '../platform/serial.ts';
import type { Host } from '../replica/host.ts';
import { ReadAhead } from '../store/read-ahead.ts';
import type { ByteRange } from '../store/store.ts';
import type { Remote } from '../volume/healer.ts';
import type { State } from '../volume/state.ts';
import { lineageOf } from '../volume/tier-state.ts';
import { Bucket, unlessMissing } from './bucket.ts';
import { loadManifest, type Manifest, newestManifest, objectsIn, type StoredObject } from './manifest.ts';
import { manifestsOf } from './names.ts';
import { cover, indexOf, locate } from './objects.ts';

/** A collection may move a block between the look-up and the read, and again after that. */
const ATTEMPTS = 4;
/** A gateway answers a failure by sending all its requests again, which would slow those for local data. */
const FAILURE_DELAY_MS = 1000;

/** The last manifest of one lineage that this replica has seen. Any that still has an address gives the right bytes. */
class Catalog {
  manifest: Manifest | undefined;
  readonly #loads = new Serial();
  #queued: Promise<void> | undefined;

  constructor(
    private readonly bucket: Bucket,
    private readonly lineage: Lineage,
  ) {}

  /** Looks at the store after the call. The manifest that the log names saves a listing, if it is news. */
  refresh(logged: string | undefined): Promise<void> {
    return (this.#queued ??= this.#loads.run(async () => {
      this.#queued = undefined;
      const { bucket, lineage, manifest } = this;
      const name = logged && manifestsOf(lineage) + logged;
      const isNews = name && name > (manifest?.name ?? '');
      const named = isNews ? await loadManifest(bucket, name, manifest).catch(unlessMissing) : undefined;
      const newest = named ?? (await newestManifest(bucket, lineage, manifest));
      if (name && !newest)
        throw new CloudfsError('unavailable', 'The store has no manifest of it. Check store.url on this host.');
      this.manifest = newest;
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

  /** `state` gives the last that the replica had, even while it is closed. */
  constructor(
    private readonly host: Host,
    private readonly state: () => State | undefined,
  ) {
    this.#bucket = new Bucket(host);
  }

  mayHave(address: LogAddress): boolean {
    const tier = this.state()?.tier;
    return address < Math.max(tier?.stored?.end ?? 0, tier?.from?.address ?? 0);
  }

  async read(address: LogAddress, into: Buffer): Promise<number | undefined> {
    let result: number | undefined;
    try {
      for (const place of this.#places()) {
        if (address >= place.end) continue;
        result = (await this.#readFrom(place, address, into.subarray(0, place.end - address))) ?? result;
        if (result) break;
      }
      return result;
    } catch (error) {
      if (codeOf(error) === 'damaged') throw error;
      await sleep(this.host.platform.clock, FAILURE_DELAY_MS);
      throw new CloudfsError('unavailable', `The data is in the store only. ${messageOf(error)}`, { cause: error });
    }
  }

  /** Whether this host, with its own settings, can read the disk's log up to `end` from the store at present. */
  async reaches(end: LogAddress): Promise<boolean> {
    const state = this.state();
    if (!state) return false;
    const catalog = this.#catalog(lineageOf(state));
    await catalog.refresh(state.tier?.stored?.manifest);
    return (catalog.manifest?.end ?? 0) >= end;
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
    const catalog = this.#catalogs.get(lineage) ?? new Catalog(this.#bucket, lineage);
    this.#catalogs.set(lineage, catalog);
    return catalog;
  }

  async #readFrom({ catalog, logged }: Place, address: LogAddress, into: Buffer): Promise<number | undefined> {
    for (let attempt = 1; ; attempt++) {
      const { manifest } = catalog;
      const [object] = manifest ? objectsIn(manifest, address, address + 1) : [];
      const bytes =
        manifest && object ? await this.#readObject(manifest, object, address, into).catch(unlessMissing) : 0;
      if (bytes) return bytes;
      if (attempt < ATTEMPTS) await catalog.refresh(logged);
      if (attempt < ATTEMPTS && catalog.manifest !== manifest) continue;
      if (bytes === undefined) throw damaged(`The store has lost the object ${object?.name}.`);
      return manifest && address < manifest.end ? 0 : undefined;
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
    const { packIndexes } = this.host.commons;
    let index = packIndexes.get(object.name);
    if (!index) {
      index = indexOf(object, Buffer.concat(await this.#fetch(object, { offset: 0, length: object.split })));
      packIndexes.set(object.name, index);
    }
    return index;
  }

  async #fetch({ name, contentBytes }: StoredObject, { offset, length }: ByteRange): Promise<Buffer[]> {
    return length > 0
      ? this.host.commons.cache.read(this.#bucket.sealed.source(name, contentBytes), offset, length)
      : [];
  }
}
