// Checks that the store has what a lineage needs, and mends from the replicas what it has not.
import pLimit from 'p-limit';
import { codeOf } from '../../api/errors.ts';
import type { LogAddress } from '../../api/ids.ts';
import type { Losses } from '../../api/losses.ts';
import type { Scrub } from '../../api/node-procedures.ts';
import type { AuditDepth } from '../../api/tier.ts';
import type { Spend } from '../../engine/collection/moving.ts';
import type { Stretch } from '../../engine/integrity/losses.ts';
import { headOf } from '../../engine/state.ts';
import type { HeldRoot } from '../../engine/storage.ts';
import { type Bucket, unlessLost } from './bucket.ts';
import { readClaim } from './claims.ts';
import { Collection, type Harm } from './collection.ts';
import { lossesIn, stretchesOf } from './losses.ts';
import { isReplayed, type Manifest, namesIn, partsOf, type StoredObject } from './manifest.ts';
import { claimsOf, objectsOf, OPENING, orderOf, parseName, proofsOf, TWIN } from './names.ts';
import { AUDIT_EVERY_MS, auditDue } from './schedule.ts';
import type { Upload } from './upload.ts';

/** How much of what was read back before a `new` audit reads again, in full objects. */
const SAMPLE_OBJECTS = 16;
const PARALLEL_READS = 4;
/** The log notes the losses with every manifest. */
const MAX_NOTED = 8;

export interface AuditRequest {
  depth: AuditDepth;
  /** To be read whatever the depth. */
  suspects: Set<string>;
  /** Addresses from which some replica still has the log. */
  boundaries: Set<LogAddress>;
}

/** All that is in the store beside these objects. */
export async function presentAmong(bucket: Bucket, names: string[]): Promise<Set<string>> {
  const present = new Set<string>();
  for (const owner of new Set(names.map((name) => parseName(name).lineage))) {
    for (const name of await bucket.list(objectsOf(owner))) present.add(name);
  }
  return present;
}

/** One pass over one manifest. No collection may run meanwhile. */
export class Audit {
  readonly #result = { checkedBytes: 0, healed: 0, lost: 0 };
  readonly #harm: Harm = { objects: new Set(), found: new Set(), headers: new Set(), maps: false, pages: false };
  readonly #bucket: Bucket;
  #present = new Set<string>();

  constructor(
    private readonly upload: Upload,
    private readonly manifest: Manifest,
    private readonly request: AuditRequest,
    private readonly spend: Spend,
  ) {
    this.#bucket = upload.journal.bucket;
  }

  async run(): Promise<Scrub> {
    const { upload, manifest, request } = this;
    const { journal, host } = upload;
    const before = journal.stored?.audited;
    const readTo = request.depth === 'list' ? (before?.readTo ?? '') : journal.settledOrder;
    const [harm, result] = [this.#harm, this.#result];
    this.#present = await presentAmong(this.#bucket, namesIn(manifest));
    const toRead = this.#choose(before?.readTo ?? '');
    const limit = pLimit(PARALLEL_READS);
    await Promise.all([
      ...manifest.objects.map((object) => limit(() => this.#checkObject(object, toRead.has(object)))),
      ...manifest.pages.map(({ name }) => limit(() => this.#checkTwins(name, 'pages'))),
      ...partsOf(manifest.version?.base).map((name) => limit(() => this.#checkTwins(name, 'maps'))),
    ]).finally(() => limit.clearQueue());
    if (harm.objects.size + harm.found.size + harm.headers.size > 0 || harm.maps || harm.pages) {
      const mended = await Collection.with(upload, this.spend, (pass) => pass.mend(harm, [...request.boundaries]));
      result.healed += mended + Number(harm.maps) + Number(harm.pages);
    }
    await this.#checkClaims();

    const lost = journal.contents.objects.filter((object) => object.lost);
    const found = {
      readTo,
      lostObjects: lost.length,
      losses: await this.#lossesBy(lost),
      provedAt: await this.#provedAt(),
    };
    const time = host.resources.time.now();
    const isNews = JSON.stringify({ time: before?.time, ...found }) !== JSON.stringify(before);
    if (isNews || Math.abs(time - (before?.time ?? 0)) > AUDIT_EVERY_MS / 2)
      await journal.note({ audited: { time, ...found } });
    const { disk } = journal.primary.volume.state;
    if (result.healed > 0) host.logger.warn({ disk, objects: result.healed }, 'Wrote objects that the store lacked');
    if (lost.length > (before?.lostObjects ?? 0))
      host.logger.error({ disk, objects: lost.length }, 'The store has lost objects whose data no replica has');
    return { ...result, lost: lost.length };
  }

  #choose(readTo: string): Set<StoredObject> {
    const { depth, suspects } = this.request;
    const { host, journal, transfers } = this.upload;
    const { objects } = this.manifest;
    const isNew = ({ lineage, order }: ReturnType<typeof parseName>): boolean =>
      depth === 'new' && lineage === journal.lineage && order >= readTo;
    const chosen = new Set(
      objects.filter(
        ({ name, lost }) => depth === 'all' || lost === true || suspects.has(name) || isNew(parseName(name)),
      ),
    );
    const rest = depth === 'new' ? objects.filter((object) => !chosen.has(object)) : [];
    const first = Math.floor(host.platform.random.fraction() * rest.length);
    let leftBytes = SAMPLE_OBJECTS * transfers.objectBytes;
    for (const object of [...rest.slice(first), ...rest.slice(0, first)]) {
      // A request costs as much as some bytes do.
      if ((leftBytes -= Math.max(object.contentBytes, transfers.objectBytes / 16)) < 0) break;
      chosen.add(object);
    }
    return chosen;
  }

  async #read(name: string, storedBytes?: number): Promise<Buffer | undefined> {
    const content = this.#present.has(name) ? await this.#bucket.get(name, storedBytes).catch(unlessLost) : undefined;
    this.#result.checkedBytes += content?.length ?? 0;
    await this.spend(content?.length ?? 0);
    return content;
  }

  async #has(name: string, isRead: boolean, storedBytes?: number): Promise<boolean> {
    return isRead ? (await this.#read(name, storedBytes)) !== undefined : this.#present.has(name);
  }

  async #checkObject(object: StoredObject, isRead: boolean): Promise<void> {
    const { name, split, contentBytes, storedBytes } = object;
    const isIntact = await this.#has(name, isRead, storedBytes);
    const { depth, suspects } = this.request;
    // Trying to mend costs a walk over the maps.
    const isWorthTrying =
      !object.lost || depth === 'all' || suspects.has(name) || auditDue(this.upload.journal.primary.volume);
    if (!isIntact && !isWorthTrying) return;
    if (!isIntact) this.#harm.objects.add(name);
    else if (object.lost) this.#harm.found.add(name);
    if (!isReplayed(this.manifest, object) || (await this.#has(object.headers ?? name + TWIN, isRead))) return;
    const source = this.#bucket.sealed.source(name, contentBytes);
    const read = (): Promise<Buffer[]> => this.upload.host.resources.cache.read(source, split, contentBytes - split);
    const headers = isIntact && object.headers === undefined ? await read().catch(unlessLost) : undefined;
    if (!headers) return void this.#harm.headers.add(name);
    await this.#bucket.put(name + TWIN, Buffer.concat(headers));
    this.#result.healed++;
  }

  async #checkTwins(name: string, kind: 'pages' | 'maps'): Promise<void> {
    const names = [name, name + TWIN];
    if (this.request.depth === 'list' && names.every((each) => this.#present.has(each))) return;
    const copies = await Promise.all(names.map((each) => this.#read(each)));
    const content = copies.find(Boolean);
    if (!content) return void (this.#harm[kind] = true);
    for (const bad of names.filter((_, index) => !copies[index])) {
      await this.#bucket.put(bad, content);
      this.#result.healed++;
    }
  }

  /** Without them, the sweeps of its relatives would not spare what the lineage shares. */
  async #checkClaims(): Promise<void> {
    const { journal, host } = this.upload;
    const { bucket, family, lineage } = journal;
    const isIntact = async (name: string | undefined): Promise<boolean> =>
      name !== undefined && (this.request.depth === 'list' || !!(await readClaim(bucket, name).catch(unlessLost)));
    const names = await bucket.list(claimsOf(family, lineage));
    const opening = names.findLast((name) => name.endsWith(OPENING));
    if (!(await isIntact(opening))) {
      const foreign = namesIn(journal.manifest ?? this.manifest).filter((name) => parseName(name).lineage !== lineage);
      const first = claimsOf(family, lineage) + orderOf(0, 0, host.platform.random.token()) + OPENING;
      await bucket.putJson(opening ?? first, foreign);
      this.#result.healed++;
    }
    const newest = names.at(-1);
    if (newest !== opening && (await isIntact(newest))) return;
    await journal.claim();
    if (newest !== undefined && newest !== opening) await bucket.delete([newest]);
    this.#result.healed++;
  }

  async #lossesBy(lost: StoredObject[]): Promise<Losses | null> {
    const { journal } = this.upload;
    const { volume } = journal.primary;
    const { storage } = volume;
    const state = journal.contents.version?.state;
    const stretches: Stretch[] = journal.contents.objects.flatMap((object) =>
      object.lost ? [] : (object.holes ?? []),
    );
    if (lost.length + stretches.length === 0 || !state) return null;
    for (const object of lost) {
      const remains = this.#present.has(object.name) && (await this.#bucket.salvage(object.name, object.contentBytes));
      stretches.push(
        ...(remains ? stretchesOf(object, remains, storage.blockBytes) : [{ from: object.start, to: object.end }]),
      );
    }
    const head = await volume.hold(headOf(state));
    const snapshots: (HeldRoot & { name: string })[] = [];
    try {
      for (const { name, point } of state.pins.filter(({ kind }) => kind === 'snapshot')) {
        const hold = await volume.hold(point).catch((error: unknown) => {
          if (codeOf(error) !== 'not-found') throw error;
        });
        if (hold) snapshots.push({ ...hold, name });
      }
      const losses = await lossesIn(storage, stretches, head.root, snapshots, MAX_NOTED);
      const more = !!losses && (losses.more || losses.snapshots.length > MAX_NOTED);
      return losses && { ranges: losses.ranges, more, snapshots: losses.snapshots.slice(0, MAX_NOTED) };
    } finally {
      for (const hold of [head, ...snapshots]) hold.release();
    }
  }

  async #provedAt(): Promise<number | null> {
    const { lineage, stored } = this.upload.journal;
    const newest = (await this.#bucket.list(proofsOf(lineage))).at(-1);
    const time = Number(parseName(newest ?? '').order);
    return time > 0 && Number.isSafeInteger(time) ? time : (stored?.audited?.provedAt ?? null);
  }
}
