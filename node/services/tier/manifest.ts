import * as z from 'zod';
import { CloudfsError } from '../../api/errors.ts';
import { countSchema, type LogAddress, type Token, tokenSchema } from '../../api/ids.ts';
import type { Lineage } from '../../engine/log/tiering.ts';
import { damaged } from '../../platform/format.ts';
import { lastAtMost } from '../../platform/search.ts';
import { stateSchema } from '../../engine/state.ts';
import { rootSchema } from '../../engine/storage.ts';
import { tierStateSchema } from '../../engine/tier-state.ts';
import { type Bucket, unlessLost } from './bucket.ts';
import { manifestsOf, withoutTwin } from './names.ts';

/** A primary deletes each manifest when the next is durable, so a reader may have to look more than once. */
const ATTEMPTS = 8;
/** Several times the largest. A reader makes room for what the manifest says. */
const MAX_OBJECT_BYTES = 2 ** 27;

const objectSchema = z.object({
  name: z.string(),
  kind: z.enum(['log', 'pack']),
  /** The addresses that it answers for. An inherited object may hold more, which mean something else here. */
  start: countSchema,
  end: countSchema,
  /** Where the second of its two parts starts. See objects.ts. */
  split: countSchema.max(MAX_OBJECT_BYTES),
  contentBytes: countSchema.max(MAX_OBJECT_BYTES),
  storedBytes: countSchema,
  /** It was found missing or damaged, and no replica had its data. It stays listed, since it may be put back. */
  lost: z.boolean().optional(),
  /** Stretches of addresses whose blocks were lost before the pack was made. */
  holes: z.array(z.object({ from: countSchema, to: countSchema })).optional(),
  /** Another object with its headers, if its twin was lost too. */
  headers: z.string().optional(),
});
export type StoredObject = z.infer<typeof objectSchema>;

const baseSchema = z.object({
  state: stateSchema,
  /** By address, the last at `state.end`. The parts of each have the leaves that differ from the root before. */
  roots: z.array(rootSchema.omit({ page: true }).extend({ parts: z.array(z.string()) })),
  storedBytes: countSchema,
});
/** The maps of the oldest version of the history, and of the pinned ones before it. */
export type Base = z.infer<typeof baseSchema>;

/** The log is whole from the base to `state`, so replaying it gives that version's map. */
const versionSchema = z.object({ base: baseSchema, state: stateSchema });

const fileSchema = z.object({
  family: tokenSchema,
  end: countSchema,
  version: versionSchema.nullable(),
  floor: countSchema.optional(),
  forked: tierStateSchema.shape.forked,
  /** The objects are those of the pages, and then the tail. */
  pages: z.array(z.string()),
  tail: z.array(objectSchema),
});
type ManifestFile = z.infer<typeof fileSchema>;

export interface Contents {
  end: LogAddress;
  /** Null while the first upload is under way. */
  version: z.infer<typeof versionSchema> | null;
  /** While there is no version: the objects lack the blocks that were dead by this address. */
  floor?: LogAddress | undefined;
  /** By address. What lies between them has been collected. */
  objects: StoredObject[];
}

interface ObjectPage {
  name: string;
  objects: StoredObject[];
}

export interface Manifest extends Contents {
  name: string;
  family: Token;
  forked?: ManifestFile['forked'];
  pages: ObjectPage[];
}

export const NO_CONTENTS: Contents = { end: 0, version: null, objects: [] };

export async function readManifestFile(bucket: Bucket, name: string): Promise<ManifestFile & { name: string }> {
  return { ...(await bucket.getJson(fileSchema, name)), name };
}

/** The pages that it shares with `known` are not fetched again. */
export async function loadManifest(bucket: Bucket, name: string, known?: Manifest): Promise<Manifest> {
  if (name === known?.name) return known;
  const { tail, pages: names, ...rest } = await readManifestFile(bucket, name);
  const have = new Map(known?.pages.map((page) => [page.name, page]));
  const pages: ObjectPage[] = [];
  for (const page of names) {
    pages.push(have.get(page) ?? { name: page, objects: await bucket.getJson(z.array(objectSchema), page) });
  }
  return { ...rest, pages, objects: [...pages.flatMap(({ objects }) => objects), ...tail] };
}

/**
 * What `read` makes of the newest manifest that it can read, and whether that is not the newest. Undefined if the lineage
 * has none, and `damaged` if none can be read. `listed` saves the first listing.
 */
export async function readNewest<Result>(
  bucket: Bucket,
  lineage: Lineage,
  read: (name: string) => Promise<Result>,
  listed?: string[],
): Promise<{ found: Result; isOutdated: boolean } | undefined> {
  for (let attempt = 0, failed: string | undefined; attempt < ATTEMPTS; attempt++) {
    const listing = (attempt === 0 ? listed : undefined) ?? (await bucket.listTwice(manifestsOf(lineage)));
    const names = [...new Set(listing.map(withoutTwin))].sort().reverse();
    const [newest] = names;
    if (newest === undefined) return undefined;
    // One that fails and is listed again has not just been replaced.
    for (const name of newest === failed ? names : [newest]) {
      const found = await read(name).catch(unlessLost);
      if (found) return { found, isOutdated: name !== newest };
    }
    if (newest === failed) throw damaged(`The manifest ${newest} is damaged, or a page or the key of it is lost.`);
    failed = newest;
  }
  throw new CloudfsError('unavailable', `The manifest in ${manifestsOf(lineage)} keeps changing. Try again.`);
}

export async function newestManifest(
  bucket: Bucket,
  lineage: Lineage,
  known?: Manifest,
): Promise<Manifest | undefined> {
  return (await readNewest(bucket, lineage, (name) => loadManifest(bucket, name, known)))?.found;
}

/** Lays objects out in pages of up to `size` and a tail, keeping the old pages that still fit. New ones have no name. */
export function paginate(
  objects: StoredObject[],
  old: ObjectPage[],
  size: number,
): { pages: (ObjectPage | { name?: never; objects: StoredObject[] })[]; tail: StoredObject[] } {
  const byFirst = new Map(old.map((page) => [page.objects[0], page]));
  const pages: ReturnType<typeof paginate>['pages'] = [];
  const loose: StoredObject[] = [];
  for (let index = 0, object; (object = objects[index]); index++) {
    const page = byFirst.get(object);
    const isIntact = page?.objects.every((listed, nth) => listed === objects[index + nth]);
    if (page && isIntact && (loose.length === 0 || loose.length + page.objects.length > size)) {
      if (loose.length > 0) pages.push({ objects: loose.splice(0) });
      pages.push(page);
      index += page.objects.length - 1;
    } else if (loose.push(object) === size) pages.push({ objects: loose.splice(0) });
  }
  return { pages, tail: loose };
}

export function partsOf(base: Base | undefined): string[] {
  return base?.roots.flatMap(({ parts }) => parts) ?? [];
}

export function namesOf(objects: StoredObject[]): string[] {
  return objects.flatMap(({ name, headers }) => (headers === undefined ? name : [name, headers]));
}

/** All that the manifest needs, but for twins. */
export function namesIn({ objects, pages, version }: Manifest): string[] {
  return [...namesOf(objects), ...pages.map(({ name }) => name), ...partsOf(version?.base)];
}

/** Whether a restore replays it, and so needs its headers. */
export function isReplayed({ version }: Contents, { kind, end }: StoredObject): boolean {
  return kind === 'log' && end > (version?.base.state.end ?? 0);
}

/** The objects that answer for any of [from, to). */
export function objectsIn({ objects }: Contents, from: LogAddress, to: LogAddress): StoredObject[] {
  const indexOf = (address: LogAddress): number => lastAtMost(objects.length, (at) => objects[at]?.start, address);
  return objects.slice(Math.max(0, indexOf(from)), indexOf(to - 1) + 1).filter(({ end }) => end > from);
}
