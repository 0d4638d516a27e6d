// Garbage collection in the store, and the mending of bad objects.
import { CloudfsError, codeOf } from '../../api/errors.ts';
import type { LogAddress } from '../../api/ids.ts';
import { blocksAreIntact } from '../../engine/log/entry.ts';
import { damaged } from '../../platform/format.ts';
import { LIVE_SHARE } from '../../engine/collection/collector.ts';
import type { Spend } from '../../engine/collection/moving.ts';
import { type BlockList, damagedAmong } from '../../engine/block-list.ts';
import { liveBytesOf, liveIn, type LiveSpan, partOf, withFloorRoots } from '../../engine/collection/live-blocks.ts';
import { encodeHeaders } from '../../engine/collection/headers.ts';
import type { State } from '../../engine/state.ts';
import type { Root, Storage } from '../../engine/storage.ts';
import { Claims, sweep } from './claims.ts';
import type { ObjectBatch, Journal } from './journal.ts';
import { MAX_NOTED_BLOCKS, noteLost } from './losses.ts';
import { type Base, type StoredObject } from './manifest.ts';
import { parseName } from './names.ts';
import { blocksOf } from './objects.ts';
import { collectedAt, type Depth } from './schedule.ts';
import { Shipper } from './shipper.ts';
import type { Upload } from './upload.ts';

const PACKS_PER_COMMIT = 16;

type LiveObject = LiveSpan & { object: StoredObject };

/** What an audit has found. */
export interface Harm {
  /** Missing or damaged. */
  objects: Set<string>;
  /** Given up for lost, and back. */
  found: Set<string>;
  /** Log objects whose headers have no second copy, and cannot get one from the first. */
  headers: Set<string>;
  /** Both copies of a part of a map are bad, or both of a page. */
  maps: boolean;
  pages: boolean;
}

function isSameBase({ roots }: Base, others: Root[]): boolean {
  return roots.length === others.length && roots.every(({ address }, index) => address === others[index]?.address);
}

/**
 * One pass over a lineage's objects below the primary's floor, with the floor's roots held. It keeps what the replica
 * itself would keep. Blocks keep their addresses, so only the manifest changes.
 */
export class Collection {
  readonly #journal: Journal;
  readonly #storage: Storage;
  readonly #shipper: Shipper;
  readonly #state: State;
  readonly #dropped = new Set<StoredObject>();
  readonly #added: StoredObject[] = [];
  /** The lost blocks that have been copied since the last commit. */
  readonly #lost = new Set<LogAddress>();
  #fetched: { object: StoredObject; content: Buffer } | undefined;

  private constructor(
    private readonly upload: Upload,
    private readonly batch: ObjectBatch,
    private readonly roots: Root[],
    private readonly floor: LogAddress,
    private readonly spend: Spend,
  ) {
    this.#journal = upload.journal;
    this.#storage = upload.journal.primary.volume.storage;
    this.#shipper = new Shipper(this.#storage, upload.transfers, batch);
    this.#state = this.#storage.stateAt({ address: floor });
  }

  static with<Result>(upload: Upload, spend: Spend, job: (collection: Collection) => Promise<Result>): Promise<Result> {
    const { journal } = upload;
    return withFloorRoots(journal.primary.volume.storage, (roots, floor) =>
      journal.withBatch((batch) => job(new Collection(upload, batch, roots, floor, spend))),
    );
  }

  /** Drops dead objects, and rewrites sparse and small ones. With `copy`, also all those of other lineages. */
  async collect(depth: Depth, copy: boolean): Promise<void> {
    const { bucket, family, lineage, contents } = this.#journal;
    const { host, transfers } = this.upload;
    await this.#rebase(false);
    // Rewriting an object that another lineage keeps would free nothing.
    const others = await Claims.read(bucket, family, [lineage]);
    const mustMove = ({ object }: LiveObject): boolean => copy && parseName(object.name).lineage !== lineage;
    const isSparse = (live: LiveObject): boolean => liveBytesOf(live) < LIVE_SHARE[depth] * live.fileBytes;
    let run: LiveObject[] = [];
    let runBytes = 0;
    const finishRun = async (): Promise<void> => {
      if (run.length > 1 || run.some((live) => isSparse(live) || mustMove(live))) {
        await this.#repack(run, copy).catch((error: unknown) => {
          if (codeOf(error) !== 'damaged' || copy) throw error;
          host.logger.warn({ disk: this.#state.disk, err: error }, 'Left an object that cannot be read as it is');
        });
      }
      run = [];
      runBytes = 0;
    };
    for await (const live of this.#liveIn(contents.objects.filter(({ end }) => end <= this.floor))) {
      if (live.addresses.length === 0) {
        this.#dropped.add(live.object);
        continue;
      }
      const isWorthIt = isSparse(live) || live.fileBytes < transfers.objectBytes / 4;
      const joins = mustMove(live) || (isWorthIt && !live.object.lost && !others.covers(live.object.name));
      if (!joins || runBytes + liveBytesOf(live) > transfers.objectBytes) await finishRun();
      if (!joins) continue;
      run.push(live);
      runBytes += liveBytesOf(live);
    }
    await finishRun();
    await this.#commit();
    await this.#journal.claim();
    await sweep(bucket, family, new Set([lineage, ...contents.objects.map(({ name }) => parseName(name).lineage)]));
    await this.#journal.note({ collected: collectedAt(this.roots, this.#state, depth, host.resources.time.now()) });
  }

  /**
   * Writes anew, from the replicas, what the store has lost or damaged, and returns how many objects that mended. Of an
   * object that they have evicted in part, it saves what follows one of the `boundaries`.
   */
  async mend(harm: Harm, boundaries: LogAddress[]): Promise<number> {
    const { objects } = this.#journal.contents;
    await this.#rebase(harm.maps);
    const cuts = [this.#storage.manifest.evicted?.to ?? 0, ...boundaries].sort((a, b) => a - b);
    let mended = 0;
    let hasChanged = harm.maps || harm.pages;
    const harmed = objects.filter(
      ({ name }) => harm.objects.has(name) || harm.found.has(name) || harm.headers.has(name),
    );
    for await (const live of this.#liveIn(harmed)) {
      const { object } = live;
      const { name, start, end } = object;
      const isBad = harm.objects.has(name);
      const remade = isBad
        ? await this.#remakeFromAny(live, [start, ...cuts.filter((at) => at > start && at < end)])
        : undefined;
      const rest = { ...object, end: remade?.from ?? end, lost: isBad || undefined };
      const needsHeaders = harm.headers.has(name) && rest.end > Math.max(start, this.floor);
      if (!remade && !needsHeaders && rest.lost === object.lost) continue;
      if (needsHeaders) rest.headers = await this.#putHeaders(rest);
      if (rest.end === start || !isBad) mended++;
      this.#dropped.add(object);
      this.#added.push(...(rest.end > start ? [rest] : []), ...(remade?.objects ?? []));
      if (this.#added.length >= PACKS_PER_COMMIT) await this.#commit();
      hasChanged = true;
    }
    if (!hasChanged) return 0;
    await this.#commit();
    await this.#journal.claim(harm.pages);
    await sweep(this.#journal.bucket, this.#journal.family, new Set([this.#journal.lineage]));
    return mended;
  }

  /** The log below the floor is about to go, so a restore must first be able to start there. */
  async #rebase(always: boolean): Promise<void> {
    const { version, end } = this.#journal.contents;
    if (!version || this.floor > end || this.floor < version.base.state.end) {
      throw new CloudfsError('unavailable', "The store and the primary's history are not level yet. Try again.");
    }
    if (!always && isSameBase(version.base, this.roots)) return;
    const base = await this.#shipper.base(this.roots, this.#state, this.spend);
    await this.#journal.commit((contents) => {
      const { version: now } = contents;
      return now && now.base.state.end <= this.floor ? { ...contents, version: { ...now, base } } : contents;
    });
  }

  async *#liveIn(objects: StoredObject[]): AsyncGenerator<LiveObject> {
    const spans = objects.map((object) => ({
      object,
      start: object.start,
      end: Math.min(object.end, this.floor),
      fileBytes: object.kind === 'log' ? object.split : object.contentBytes - object.split,
    }));
    for await (const live of liveIn(this.#storage, this.roots, spans, { pause: () => this.spend(0) })) {
      await this.spend(0);
      yield live;
    }
  }

  /** A restore must come to an end, so with `copy` a block that is lost is left to fail its checksum in the pack too. */
  async #repack(run: LiveObject[], copy: boolean): Promise<void> {
    const pack = await (await this.#shipper.pack(run, (blocks, live) => this.#read(blocks, live, copy))).sent;
    for (const { object } of run) this.#dropped.add(object);
    if (this.#added.push(pack) === PACKS_PER_COMMIT) await this.#commit();
    await this.spend(pack.contentBytes);
  }

  /** An evicted object comes in one request, and past the cache. */
  async #read(blocks: BlockList, live: LiveObject, copy: boolean): Promise<Buffer> {
    const { object } = live;
    const { bucket } = this.#journal;
    if (!this.#storage.isEvicted(object.start)) return this.#storage.healer.blocks(blocks);
    if (this.#fetched?.object !== object) {
      const { content, gaps } = await bucket.salvage(object.name, object.contentBytes);
      if (gaps.length > 0 && !copy) this.upload.suspect([object.name]);
      this.#fetched = { object, content };
    }
    const content = blocksOf(object, this.#fetched.content, blocks, live.blockBytes);
    for (const index of damagedAmong(blocks, content, live.blockBytes) ?? []) {
      const address = blocks.addresses[index] ?? 0;
      if (!copy) throw damaged(`The object ${object.name} lacks the block at ${address}.`);
      if (this.#lost.size < MAX_NOTED_BLOCKS) this.#lost.add(address);
    }
    return content;
  }

  async #remakeFromAny(
    live: LiveObject,
    starts: LogAddress[],
  ): Promise<{ from: LogAddress; objects: StoredObject[] } | undefined> {
    for (const from of new Set(starts)) {
      try {
        return { from, objects: await this.#remake(live, from) };
      } catch (error) {
        if (codeOf(error) !== 'damaged') throw error;
      }
    }
    return undefined;
  }

  /** A block that is local and bad is lost, and must not cost its neighbours. One that is evicted may yet be put back. */
  async #remake({ object, ...span }: LiveObject, start: LogAddress): Promise<StoredObject[]> {
    const { healer } = this.#storage;
    const made: StoredObject[] = [];
    const onLost = this.#storage.isEvicted(start) ? undefined : (): void => undefined;
    const first = span.addresses.findIndex((address) => address >= start);
    if (first >= 0) {
      const live = { ...span, ...partOf(span, first) };
      made.push(await (await this.#shipper.pack([live], (blocks) => healer.blocks(blocks, onLost))).sent);
    }
    if (object.end <= this.floor) return made;
    const from = Math.max(start, this.floor);
    for (let address = from; !onLost && address < object.end;)
      address = (await healer.entries(address, object.end, blocksAreIntact)).at(-1)?.end ?? object.end;
    const { sent } = await this.#shipper.log(from, object.end, Infinity, () => undefined);
    return [...made, await sent];
  }

  async #putHeaders({ start, end }: StoredObject): Promise<string> {
    const headers: Buffer[] = [];
    for (let address = Math.max(start, this.floor); address < end;) {
      const entries = await this.#storage.healer.headers(address, end);
      headers.push(encodeHeaders(entries));
      address = entries.at(-1)?.end ?? end;
    }
    return (await this.batch.put(Buffer.concat(headers))).name;
  }

  async #commit(): Promise<void> {
    if (this.#dropped.size === 0) return;
    await noteLost(this.#storage, this.roots, this.#lost);
    this.#lost.clear();
    await this.#journal.commit((contents) => {
      const objects = [...contents.objects.filter((object) => !this.#dropped.has(object)), ...this.#added];
      return { ...contents, objects: objects.sort((a, b) => a.start - b.start) };
    });
    this.#dropped.clear();
    this.#added.length = 0;
  }
}
