// Commits manifests, and notices another cluster that writes the same disk.
import { hostsOf } from '../../api/disk.ts';
import { CloudfsError } from '../../api/errors.ts';
import type { Token } from '../../api/ids.ts';
import type { Audited, Collected, Fork, Lineage, Stored } from '../../engine/log/tiering.ts';
import { Serial } from '../../platform/serial.ts';
import { Waiters } from '../../platform/waiters.ts';
import type { Host } from '../../replica/host.ts';
import type { Primary } from '../../replica/primary.ts';
import { headOf } from '../../engine/state.ts';
import { lineageOf, type TierState } from '../../engine/tier-state.ts';
import { type Bucket, unlessLost } from './bucket.ts';
import { claim } from './claims.ts';
import {
  type Contents,
  loadManifest,
  type Manifest,
  namesIn,
  newestManifest,
  NO_CONTENTS,
  paginate,
  type StoredObject,
} from './manifest.ts';
import { goesBeyond, manifestsOf, objectsOf, OPENING, orderOf, parseName, TWIN } from './names.ts';
import type { Draft } from './objects.ts';

/** A page of the list of objects has one for each of these bytes in a segment: 256, or 4 GiB of log. */
const SEGMENT_BYTES_PER_LISTING = 128 * 1024;
const MIN_PAGE_OBJECTS = 4;

/** The objects that one job has put, or is putting, and that no manifest lists yet. Claims cover them. */
export interface ObjectBatch {
  /** For what is not blocks. It gets a twin. */
  put(content: Buffer): Promise<{ name: string; storedBytes: number }>;
  putObject(draft: Draft): Promise<StoredObject>;
}

export const ASTRAY = 'The store has lost the manifest of the disk, which is being stored anew.';

function notKept(error: unknown): never {
  unlessLost(error);
  throw new CloudfsError('unavailable', 'The store has not kept an object that it was just given.', { cause: error });
}

/** Has a tiered disk go on in a new lineage. */
export function fork({ platform, logger }: Host, primary: Primary, reason: Fork['reason']): void {
  const { tier, disk } = primary.volume.state;
  if (!tier) return;
  primary.command({
    kind: 'tier',
    tier: { family: tier.family, from: null },
    fork: { token: platform.random.token(), reason },
  });
  const cause = reason === 'copy' ? 'Its replicas are copies' : 'Another cluster writes it too';
  logger.warn({ disk }, `A disk goes on under a new prefix in the store. ${cause}`);
}

/**
 * What one primary writes to its lineage in the store. A manifest counts once the entry that names it is durable, and
 * its twin then says so to all.
 *
 * A copy of the cluster may write to the lineage too. Each lists the manifests after it has put one, so at least one of
 * the two sees the other before anything is evicted or deleted. That one forks, and leaves the lineage to its rival.
 */
export class Journal {
  readonly lineage: Lineage;
  readonly family: Token;
  /** The one that the log names. While the journal is astray, the best that is known. */
  manifest: Manifest | undefined;
  /** The store lacks the manifest that the log names. Nothing is committed until `recommit`. */
  isAstray = false;
  readonly #commits = new Serial();
  readonly #batches = new Set<Set<string>>();
  readonly #batchEnds = new Waiters();
  /** Earlier manifests, which stay until a later one has its twin. */
  readonly #replaced: string[] = [];
  /** The next objects need not wait for these. */
  #twins = Promise.resolve();
  #isLoaded = false;
  #sequence = 0;

  constructor(
    private readonly host: Host,
    readonly primary: Primary,
    readonly bucket: Bucket,
    { family }: TierState,
    private readonly events: { committed(): void; doubted(): void },
  ) {
    this.lineage = lineageOf(primary.volume.state);
    this.family = family;
  }

  get contents(): Contents {
    return this.manifest ?? NO_CONTENTS;
  }

  /** What the log says of the lineage. */
  get stored(): Stored | undefined {
    return this.primary.volume.state.tier?.stored ?? undefined;
  }

  /** Every object below this order is in the manifest already, or never will be. */
  get settledOrder(): string {
    const pending = this.#pending.map((name) => parseName(name).order);
    return [this.stored?.manifest ?? '', ...pending].sort()[0] ?? '';
  }

  /** Goes on from what earlier primaries stored. Whatever they wrote beyond that is garbage. */
  async load(): Promise<void> {
    if (this.#isLoaded) return;
    // Also makes sure of the entry that began the tiering: without it, nobody would delete what follows.
    await this.primary.flush();
    await this.#commits.run(async () => {
      const { bucket, lineage, stored } = this;
      if (this.#isLoaded) return;
      await this.#list(this.#nextOrder());
      const logged = stored && (await loadManifest(bucket, manifestsOf(lineage) + stored.manifest).catch(unlessLost));
      this.manifest = logged ?? (stored && (await newestManifest(bucket, lineage).catch(unlessLost)));
      this.isAstray = !!stored && !logged;
      this.#isLoaded = true;
    });
  }

  /** Whether the manifest is the store's newest, and intact twice. If it is not there at all, the journal is astray. */
  checkManifest(): Promise<boolean> {
    return this.#commits.run(async () => {
      await this.#twins;
      const listed = await this.#list(this.#nextOrder());
      const { manifest, bucket } = this;
      if (!manifest) return true;
      const copies = await Promise.all(
        [manifest.name, manifest.name + TWIN].map((name) => bucket.get(name).catch(unlessLost)),
      );
      this.isAstray ||= !copies.some(Boolean);
      return copies.every(Boolean) && listed.at(-1) === manifest.name + TWIN;
    });
  }

  /** Comes before the lineage's first object. */
  async open(inherited: string[]): Promise<void> {
    const order = this.#nextOrder();
    const manifests = await this.#list(order);
    await claim(this.bucket, this.family, { lineage: this.lineage, manifests }, order + OPENING, inherited);
  }

  /** What `job` has put and not committed when it ends is given up. */
  async withBatch<Result>(job: (batch: ObjectBatch) => Promise<Result>): Promise<Result> {
    const { bucket } = this;
    const names = new Set<string>();
    const newName = (): string => {
      const name = objectsOf(this.lineage) + this.#nextOrder();
      names.add(name);
      return name;
    };
    const put: ObjectBatch['put'] = async (content) => {
      const name = newName();
      return { name, storedBytes: await bucket.putTwice(name, content) };
    };
    const putObject: ObjectBatch['putObject'] = async ({ content, ...rest }) => {
      const name = newName();
      // A copy, since the content's buffer is used again as soon as either put fails.
      const twin = rest.kind === 'log' ? bucket.put(name + TWIN, Buffer.from(content.subarray(rest.split))) : undefined;
      twin?.catch(() => undefined);
      const storedBytes = await bucket.put(name, content);
      await twin;
      // A pack may take the place of the last copy of its blocks.
      if (rest.kind === 'pack') await bucket.sealed.checkEnds(name, content.length, storedBytes).catch(notKept);
      return { ...rest, contentBytes: content.length, name, storedBytes };
    };
    this.#batches.add(names);
    try {
      return await job({ put, putObject });
    } finally {
      this.#batches.delete(names);
      this.#batchEnds.check();
    }
  }

  /** Resolves once no job is putting objects. */
  idle(): Promise<void> {
    return this.#batchEnds.until(() => this.#batches.size === 0);
  }

  /** Stores what `edit` makes of the contents of that moment. */
  commit(edit: (contents: Contents) => Contents): Promise<void> {
    return this.#commits.run(async () => void (await this.#commit(edit(this.contents))));
  }

  /** Ends being astray: with these contents, or with none if the first upload is to start over. */
  recommit(contents: Contents | undefined): Promise<void> {
    return this.#commits.run(async () => {
      if (contents) await this.#commit(contents, [], true);
      else this.manifest = undefined;
      this.isAstray = false;
    });
  }

  /** Gives up all that the lineage has stopped using, for a sweep to delete. With `renew`, every page is written anew. */
  claim(renew = false): Promise<void> {
    return this.#commits.run(async () => {
      // A new manifest sorts above any that an earlier primary, or a failed commit, has left.
      const manifest = await this.#commit(this.contents, renew ? [] : undefined);
      const { order } = parseName(manifest.name);
      await this.#twins;
      const manifests = await this.#list(order);
      if (!manifests.includes(manifest.name + TWIN))
        throw new CloudfsError('unavailable', 'The store has not taken the second copy of the manifest.');
      const needed = [...namesIn(manifest), ...this.#pending];
      await claim(this.bucket, this.family, { lineage: this.lineage, manifests }, order, needed);
    });
  }

  note(notes: { collected: Collected } | { audited: Audited }): Promise<void> {
    return this.#commits.run(async () => {
      if (this.stored) await this.#log({ ...this.stored, ...notes });
    });
  }

  /** The names in all batches. */
  get #pending(): string[] {
    return [...this.#batches].flatMap((names) => [...names]);
  }

  /**
   * The lineage's manifests, unless they show a rival. `order` is the highest that this journal has used. `withdraw` comes
   * before the fork, which ends this journal's access to the store.
   */
  async #list(order: string, withdraw?: () => Promise<void>): Promise<string[]> {
    const names = await this.bucket.list(manifestsOf(this.lineage));
    const hasRival = goesBeyond(names, this.stored?.manifest ?? '') || parseName(names.at(-1) ?? '').order > order;
    if (!hasRival) return names;
    // They may as well be a successor's. A lease that is renewed after they were seen rules that out.
    await this.primary.current();
    await withdraw?.();
    const { members } = this.primary.volume.state;
    // An earlier release would pass over the fork, and take the new lineage's manifests for the old one's.
    const old = hostsOf(members).find((member) => member !== this.host.id && !this.host.runs.seenOf(member));
    if (old)
      throw new CloudfsError(
        'unavailable',
        `Another cluster writes this disk in the store. Upgrade or start host ${old}, so that the disk can move to a new prefix.`,
      );
    if (lineageOf(this.primary.volume.state) === this.lineage) fork(this.host, this.primary, 'rival');
    throw new CloudfsError('unavailable', 'The disk has just moved to a new prefix in the store. Try again.');
  }

  async #commit(contents: Contents, oldPages = this.manifest?.pages ?? [], isRecommit = false): Promise<Manifest> {
    if (this.isAstray && !isRecommit) throw new CloudfsError('unavailable', ASTRAY);
    const { end, floor, objects } = contents;
    // A version from before the disk was tiered would have its key under the password of that time only.
    const { key, tier } = this.primary.volume.state;
    const version = contents.version && { ...contents.version, state: { ...contents.version.state, key } };
    const { bucket, family, lineage, manifest: before } = this;
    const pageObjects = Math.ceil(this.host.platform.limits.segmentBytes / SEGMENT_BYTES_PER_LISTING);
    const layout = paginate(objects, oldPages, Math.max(MIN_PAGE_OBJECTS, pageObjects));
    const pages: Manifest['pages'] = [];
    for (const page of layout.pages) {
      const name = page.name ?? objectsOf(lineage) + this.#nextOrder();
      if (page.name === undefined) await bucket.putTwice(name, Buffer.from(JSON.stringify(page.objects)));
      pages.push({ name, objects: page.objects });
    }
    const summary = { family, end, version, floor, forked: tier?.forked };
    const order = this.#nextOrder();
    const manifest = { ...summary, name: manifestsOf(lineage) + order, objects, pages };
    const file = { ...summary, pages: pages.map(({ name }) => name), tail: layout.tail };
    await bucket.putJson(manifest.name, file);
    const withdraw = (): Promise<void> => bucket.delete([manifest.name]);
    const listed = await this.#list(order, withdraw);
    if (before && !isRecommit && !listed.some((name) => name.startsWith(before.name))) {
      this.isAstray = true;
      await withdraw();
      throw new CloudfsError('unavailable', ASTRAY);
    }
    await this.#log({
      ...this.stored,
      manifest: order,
      end,
      head: version && headOf(version.state),
      contentBytes: objects.reduce((sum, { contentBytes }) => sum + contentBytes, 0),
      storedBytes: objects.reduce((sum, { storedBytes }) => sum + storedBytes, version?.base.storedBytes ?? 0),
      collected: this.stored?.collected ?? null,
    });
    this.manifest = manifest;
    for (const names of this.#batches) {
      if (names.size > 0) for (const name of namesIn(manifest)) names.delete(name);
    }
    this.#twins = this.#twins.then(() => this.#putTwin(manifest.name, file, before));
    this.events.committed();
    return manifest;
  }

  async #putTwin(name: string, file: object, before: Manifest | undefined): Promise<void> {
    if (before) this.#replaced.push(before.name, before.name + TWIN);
    try {
      await this.bucket.putJson(name + TWIN, file);
    } catch {
      return this.events.doubted();
    }
    // The next claim deletes what this leaves.
    this.bucket.delete(this.#replaced.splice(0)).catch(() => undefined);
  }

  async #log(stored: Stored): Promise<void> {
    const { state } = this.primary.volume;
    // A host that has seen the removal must know the last manifest, or it would take that for a rival's.
    if (state.removedEnd !== null || lineageOf(state) !== this.lineage)
      throw new CloudfsError('unavailable', 'The disk has left that prefix in the store.');
    this.primary.command({ kind: 'stored', stored });
    await this.primary.flush();
    // The followers evict, and stop watching for a primary, once they know it to be durable.
    this.primary.announce();
  }

  #nextOrder(): string {
    return orderOf(this.primary.leader.term, this.#sequence++, this.host.platform.random.token());
  }
}
