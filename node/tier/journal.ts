import type { Token } from '../api/ids.ts';
import type { Collected, Lineage, Stored } from '../log/tiering.ts';
import { Serial } from '../platform/serial.ts';
import type { Host } from '../replica/host.ts';
import type { Primary } from '../replica/primary.ts';
import { headOf } from '../volume/state.ts';
import { lineageOf, type TierState } from '../volume/tier-state.ts';
import type { Bucket } from './bucket.ts';
import { claim } from './claims.ts';
import {
  type Contents,
  loadManifest,
  type Manifest,
  namesIn,
  NO_CONTENTS,
  paginate,
  type StoredObject,
} from './manifest.ts';
import { manifestsOf, objectsOf, OPENING, orderOf, parseName } from './names.ts';
import type { Draft } from './objects.ts';

/** A page of the list of objects has one for each of these bytes in a segment: 256, or 4 GiB of log. */
const SEGMENT_BYTES_PER_LISTING = 128 * 1024;
const MIN_PAGE_OBJECTS = 4;

/** The objects that one job has put, or is putting, and that no manifest lists yet. Claims cover them. */
export interface Batch {
  put(content: Buffer): Promise<{ name: string; storedBytes: number }>;
  putObject(draft: Draft): Promise<StoredObject>;
}

/** What one primary writes to its lineage in the store. A manifest counts once the entry that names it is durable. */
export class Journal {
  readonly lineage: Lineage;
  readonly family: Token;
  /** The one that the log names. */
  manifest: Manifest | undefined;
  readonly #commits = new Serial();
  readonly #batches = new Set<Set<string>>();
  #collected: Collected | null = null;
  #sequence = 0;

  constructor(
    private readonly host: Host,
    readonly primary: Primary,
    readonly bucket: Bucket,
    { family }: TierState,
    private readonly onCommit: () => void,
  ) {
    this.lineage = lineageOf(primary.volume.state);
    this.family = family;
  }

  get contents(): Contents {
    return this.manifest ?? NO_CONTENTS;
  }

  /** Goes on from what earlier primaries stored. Whatever they wrote beyond that is garbage. */
  async load(): Promise<void> {
    if (this.manifest) return;
    // Also makes sure of the entry that began the tiering: without it, nobody would delete what follows.
    await this.primary.flush();
    await this.#commits.run(async () => {
      const stored = this.primary.volume.state.tier?.stored;
      if (!stored || this.manifest) return;
      this.manifest = await loadManifest(this.bucket, manifestsOf(this.lineage) + stored.manifest);
      this.#collected = stored.collected;
    });
  }

  /** Comes before the lineage's first object. */
  open(inherited: string[]): Promise<void> {
    return claim(this.bucket, this.family, this.lineage, this.#nextOrder() + OPENING, inherited);
  }

  /** What `job` has put and not committed when it ends is given up. */
  async withBatch<Result>(job: (batch: Batch) => Promise<Result>): Promise<Result> {
    const names = new Set<string>();
    const put: Batch['put'] = async (content) => {
      const name = objectsOf(this.lineage) + this.#nextOrder();
      names.add(name);
      return { name, storedBytes: await this.bucket.put(name, content) };
    };
    const putObject: Batch['putObject'] = async ({ content, ...rest }) => ({
      ...rest,
      contentBytes: content.length,
      ...(await put(content)),
    });
    this.#batches.add(names);
    try {
      return await job({ put, putObject });
    } finally {
      this.#batches.delete(names);
    }
  }

  /** Stores what `edit` makes of the contents of that moment. */
  commit(edit: (contents: Contents) => Contents): Promise<void> {
    return this.#commits.run(async () => void (await this.#commit(edit(this.contents))));
  }

  /** Gives up all that the lineage has stopped using, for a sweep to delete. With `renew`, every page is written anew. */
  claim(renew = false): Promise<void> {
    return this.#commits.run(async () => {
      // A new manifest sorts above any that an earlier primary, or a failed commit, has left.
      const manifest = await this.#commit(this.contents, renew ? [] : undefined);
      const needed = [...namesIn(manifest), ...[...this.#batches].flatMap((names) => [...names])];
      await claim(this.bucket, this.family, this.lineage, parseName(manifest.name).order, needed);
    });
  }

  noteCollected(collected: Collected): Promise<void> {
    return this.#commits.run(async () => {
      if (this.manifest) await this.#log(this.manifest, collected);
    });
  }

  async #commit(contents: Contents, oldPages = this.manifest?.pages ?? []): Promise<Manifest> {
    const { end, floor, objects } = contents;
    // A version from before the disk was tiered would have its key under the password of that time only.
    const { key } = this.primary.volume.state;
    const version = contents.version && { ...contents.version, state: { ...contents.version.state, key } };
    const { bucket, family, lineage, manifest: before } = this;
    const pageObjects = Math.ceil(this.host.platform.limits.segmentBytes / SEGMENT_BYTES_PER_LISTING);
    const layout = paginate(objects, oldPages, Math.max(MIN_PAGE_OBJECTS, pageObjects));
    const pages: Manifest['pages'] = [];
    for (const page of layout.pages) {
      const name = page.name ?? objectsOf(lineage) + this.#nextOrder();
      if (page.name === undefined) await bucket.putJson(name, page.objects);
      pages.push({ name, objects: page.objects });
    }
    const summary = { family, end, version, floor };
    const manifest = { ...summary, name: manifestsOf(lineage) + this.#nextOrder(), objects, pages };
    await bucket.putJson(manifest.name, { ...summary, pages: pages.map(({ name }) => name), tail: layout.tail });
    await this.#log(manifest, this.#collected);
    this.manifest = manifest;
    for (const names of this.#batches) {
      if (names.size > 0) for (const name of namesIn(manifest)) names.delete(name);
    }
    this.onCommit();
    // The next claim deletes one that this leaves.
    if (before) bucket.delete([before.name]).catch(() => undefined);
    return manifest;
  }

  async #log({ name, end, version, objects }: Manifest, collected: Collected | null): Promise<void> {
    const stored: Stored = {
      manifest: parseName(name).order,
      end,
      head: version && headOf(version.state),
      contentBytes: objects.reduce((sum, { contentBytes }) => sum + contentBytes, 0),
      storedBytes: objects.reduce((sum, { storedBytes }) => sum + storedBytes, version?.base.storedBytes ?? 0),
      collected,
    };
    this.primary.command({ kind: 'stored', stored });
    await this.primary.flush();
    this.#collected = collected;
    // The followers evict, and stop watching for a primary, once they know it to be durable.
    this.primary.announce();
  }

  #nextOrder(): string {
    return orderOf(this.primary.leader.term, this.#sequence++);
  }
}
