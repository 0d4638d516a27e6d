// Decides which objects may be deleted, when branches and restores share them.
import * as z from 'zod';
import { CloudfsError, codeOf } from '../../api/errors.ts';
import type { Token } from '../../api/ids.ts';
import type { Lineage } from '../../engine/log/tiering.ts';
import { type Bucket, unlessMissing } from './bucket.ts';
import {
  claimsOf,
  MANIFESTS,
  manifestsOf,
  objectsOf,
  OPENING,
  parseName,
  proofsOf,
  REMOVED,
  withoutTwin,
} from './names.ts';

/*
 * A branch, a forced disk and a disk that is being restored all use objects of another lineage, whose log knows nothing
 * of that, or is gone. So what may be deleted is decided in the store alone. A claim lists the objects that its lineage
 * needs, and gives up all others of that lineage's own up to the claim's order. An object goes once its owner has given
 * it up and no claim lists it.
 *
 * A lineage takes on foreign objects only with its opening claim, and then checks that their holder has not claimed
 * anew. A sweep reads claims until no new one turns up. So of the two, at least one sees the other. Opening claims stay
 * for the lineage's life: a listing that overlaps a change may miss the newer claims, but never the lineage. They
 * also stand in for a newer claim that is lost, since they give up less and list all the foreign objects.
 */
const claimSchema = z.array(z.string());
const ATTEMPTS = 16;

export async function readClaim(bucket: Bucket, name: string): Promise<string[]> {
  return parseName(name).order === REMOVED ? [] : bucket.getJson(claimSchema, name);
}

/** A family's claims at one moment. What they leave uncovered stays so for ever. */
export class Claims {
  /** For each lineage, the lowest order among its claims that were read. */
  readonly #orders = new Map<Lineage, string>();
  readonly #listed = new Set<string>();
  /** A lineage has no intact claim, so it may need anything. */
  #isUnsure = false;

  /** As if the lineages in `except` needed nothing. */
  static async read(bucket: Bucket, family: Token, except: Lineage[] = []): Promise<Claims> {
    const claims = new Claims();
    const seen = new Set<string>();
    const damaged = new Set<string>();
    for (const lineage of except) claims.#orders.set(lineage, REMOVED);
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      const names = (await bucket.list(claimsOf(family))).filter((name) => !except.includes(parseName(name).lineage));
      const newest = new Map(names.filter((name) => !damaged.has(name)).map((name) => [parseName(name).lineage, name]));
      const unread = [...newest].filter(([, name]) => !seen.has(name));
      claims.#isUnsure = names.some((name) => !newest.has(parseName(name).lineage));
      if (unread.length === 0) return claims;
      for (const [lineage, name] of unread) {
        const listed = await readClaim(bucket, name).catch((error: unknown) =>
          codeOf(error) === 'damaged' ? void damaged.add(name) : unlessMissing(error),
        );
        if (!listed) continue;
        seen.add(name);
        for (const object of listed) claims.#listed.add(object);
        const { order } = parseName(name);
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
    return this.#isUnsure || this.#listed.has(withoutTwin(object)) || order > (this.#orders.get(lineage) ?? '');
  }
}

/** Gives up those of `manifests` that are below `order`, and then the objects below `order` that are not `needed`. */
export async function claim(
  bucket: Bucket,
  family: Token,
  { lineage, manifests }: { lineage: Lineage; manifests: string[] },
  order: string,
  needed: string[],
): Promise<void> {
  await bucket.delete(manifests.filter((name) => parseName(name).order < order));
  await bucket.putJson(claimsOf(family, lineage) + order, needed);
}

/** Whether no sweep can have deleted an object of this manifest yet. */
export async function isStillClaimed(bucket: Bucket, family: Token, manifest: string): Promise<boolean> {
  const { lineage, order } = parseName(manifest);
  const newest = (await bucket.listTwice(claimsOf(family, lineage))).at(-1);
  // A purge that a full store keeps from claiming shows only in the manifests.
  return parseName(newest ?? '').order <= order && (await bucket.listTwice(manifestsOf(lineage))).length > 0;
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
export async function lineagesOf(bucket: Bucket, family: Token, disk: string): Promise<Lineage[]> {
  const names = [...(await bucket.list(`${claimsOf(family)}${disk}/`)), ...(await bucket.list(`${MANIFESTS}${disk}/`))];
  return [...new Set(names.map((name) => parseName(name).lineage))];
}

/** Deletes lineages, but for the objects that others use. Those go when the last of the others lets go. */
export async function purge(bucket: Bucket, family: Token, lineages: Lineage[]): Promise<void> {
  const giveUp = async (): Promise<void> => {
    for (const lineage of lineages) await bucket.putJson(claimsOf(family, lineage) + REMOVED, []);
  };
  for (const lineage of lineages)
    await bucket.delete([...(await bucket.list(manifestsOf(lineage))), ...(await bucket.list(proofsOf(lineage)))]);
  try {
    await giveUp();
  } catch (error) {
    if (codeOf(error) !== 'no-space') throw error;
    // Or two removed lineages would each keep the other's objects, and the store would stay full.
    for (const lineage of lineages) await bucket.delete(await bucket.list(claimsOf(family, lineage)));
    const claims = await Claims.read(bucket, family, lineages);
    for (const lineage of claims.lineages.filter((owner) => claims.isRemoved(owner)))
      await bucket.delete((await bucket.list(objectsOf(lineage))).filter((object) => !claims.covers(object)));
    await giveUp();
  }
  await sweep(bucket, family);
}
