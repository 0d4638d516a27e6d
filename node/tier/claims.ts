import * as z from 'zod';
import { CloudfsError } from '../api/errors.ts';
import type { DiskId, Token } from '../api/ids.ts';
import type { Lineage } from '../log/tiering.ts';
import { type Bucket, unlessMissing } from './bucket.ts';
import { claimsOf, MANIFESTS, manifestsOf, objectsOf, OPENING, parseName, REMOVED } from './names.ts';

/*
 * A branch, a forced disk and a disk that is being restored all use objects of another lineage, whose log knows nothing
 * of that, or is gone. So what may be deleted is decided in the store alone. A claim lists the objects that its lineage
 * needs, and gives up all others of that lineage's own up to the claim's order. An object goes once its owner has given
 * it up and no claim lists it.
 *
 * A lineage takes on foreign objects only with its opening claim, and then checks that their holder has not claimed
 * anew. A sweep reads claims until no new one turns up. So of the two, at least one sees the other. Opening claims stay
 * for the lineage's life: a listing that overlaps a change may miss the newer claims, but never the lineage.
 */
const claimSchema = z.array(z.string());
const ATTEMPTS = 16;

/** A family's claims at one moment. What they leave uncovered stays so for ever. */
export class Claims {
  /** For each lineage, the lowest order among its claims that were read. */
  readonly #orders = new Map<Lineage, string>();
  readonly #listed = new Set<string>();

  /** With `except`, as if that lineage needed nothing. */
  static async read(bucket: Bucket, family: Token, except?: Lineage): Promise<Claims> {
    const claims = new Claims();
    const seen = new Set<string>();
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      const newest = new Map((await bucket.list(claimsOf(family))).map((name) => [parseName(name).lineage, name]));
      const unread = [...newest].filter(([, name]) => !seen.has(name));
      if (unread.length === 0) return claims;
      for (const [lineage, name] of unread) {
        const listed = lineage === except ? [] : await bucket.getJson(claimSchema, name).catch(unlessMissing);
        if (!listed) continue;
        seen.add(name);
        for (const object of listed) claims.#listed.add(object);
        const order = lineage === except ? REMOVED : parseName(name).order;
        if (order <= (claims.#orders.get(lineage) ?? REMOVED)) claims.#orders.set(lineage, order);
      }
    }
    throw new CloudfsError('unavailable', `The claims in ${claimsOf(family)} keep changing.`);
  }

  get lineages(): Lineage[] {
    return [...this.#orders.keys()];
  }

  isRemoved(lineage: Lineage): boolean {
    return this.#orders.get(lineage) === REMOVED;
  }

  covers(object: string): boolean {
    const { lineage, order } = parseName(object);
    return this.#listed.has(object) || order > (this.#orders.get(lineage) ?? '');
  }
}

/** Gives up the lineage's manifests below `order`, and then its objects below `order` that are not `needed`. */
export async function claim(
  bucket: Bucket,
  family: Token,
  lineage: Lineage,
  order: string,
  needed: string[],
): Promise<void> {
  await bucket.delete((await bucket.list(manifestsOf(lineage))).filter((name) => parseName(name).order < order));
  await bucket.putJson(claimsOf(family, lineage) + order, needed);
}

/** Whether no sweep can have deleted an object of this manifest yet. */
export async function isStillClaimed(bucket: Bucket, family: Token, manifest: string): Promise<boolean> {
  const { lineage, order } = parseName(manifest);
  const newest = (await bucket.listTwice(claimsOf(family, lineage))).at(-1);
  return newest !== undefined && parseName(newest).order <= order;
}

/** Those of the disks that do not yet stand on their own in the store. */
export async function unsettledAmong(bucket: Bucket, family: Token, disks: string[]): Promise<string[]> {
  const settled = (await bucket.list(claimsOf(family))).filter((name) => !name.endsWith(OPENING));
  return disks.filter((disk) => !settled.some((name) => parseName(name).lineage.startsWith(`${disk}/`)));
}

/** Deletes the objects that no claim covers: those of removed lineages, and of `owners`, by default all. */
export async function sweep(bucket: Bucket, family: Token, owners?: Set<Lineage>): Promise<void> {
  const claims = await Claims.read(bucket, family);
  for (const lineage of claims.lineages) {
    if (owners && !owners.has(lineage) && !claims.isRemoved(lineage)) continue;
    const objects = await bucket.list(objectsOf(lineage));
    const garbage = objects.filter((object) => !claims.covers(object));
    await bucket.delete(garbage);
    const own = await bucket.list(claimsOf(family, lineage));
    const isOver = claims.isRemoved(lineage) && garbage.length === objects.length;
    // Oldest first, so that whatever is left has the newest.
    for (const name of isOver ? own : own.slice(0, -1).filter((old) => !old.endsWith(OPENING)))
      await bucket.delete([name]);
  }
}

/** The lineages of a disk that have a claim or a manifest. */
export async function lineagesOf(bucket: Bucket, family: Token, disk: DiskId): Promise<Lineage[]> {
  const names = [...(await bucket.list(`${claimsOf(family)}${disk}/`)), ...(await bucket.list(`${MANIFESTS}${disk}/`))];
  return [...new Set(names.map((name) => parseName(name).lineage))];
}

/** Deletes lineages, but for the objects that others use. Those go when the last of the others lets go. */
export async function purge(bucket: Bucket, family: Token, lineages: Lineage[]): Promise<void> {
  for (const lineage of lineages) await claim(bucket, family, lineage, REMOVED, []);
  await sweep(bucket, family);
}
