import { CloudfsError } from '../api/errors.ts';
import type { LogAddress, VersionId } from '../api/ids.ts';
import type { Tiering } from '../log/tiering.ts';
import { isStillClaimed } from './claims.ts';
import type { Journal } from './journal.ts';
import { type Contents, type Manifest, newestManifest, NO_CONTENTS } from './manifest.ts';

type Origin = NonNullable<Tiering['from']>;

/** Whether the manifest still has all that a lineage needs from below its origin: these versions, and that history. */
function suffices(
  { version }: Manifest,
  from: Origin,
  floor: LogAddress,
  kept: { address: LogAddress; version: VersionId }[],
): boolean {
  if (!version) return false;
  const { state, roots } = version.base;
  const has = (point: (typeof kept)[number]): boolean =>
    point.address >= state.end || roots.some((root) => root.version === point.version);
  return (
    (floor >= from.address || floor >= state.end) &&
    [from, ...kept.filter(({ address }) => address < from.address)].every(has)
  );
}

/**
 * Opens a lineage in the store, with the objects that it can take over from its origin. If that has collected any that
 * it needs, it takes none, and uploads what it can still read. `kept` are the versions that it keeps below its history.
 */
export async function inherit(
  journal: Journal,
  from: Origin | null,
  floor: LogAddress,
  kept: { address: LogAddress; version: VersionId }[],
): Promise<Contents> {
  const { bucket, family } = journal;
  const origin = from && (await newestManifest(bucket, from.lineage));
  if (!from || !origin || !suffices(origin, from, floor, kept)) {
    if (from?.copy) {
      const problem = 'The disk that this one is restored from has dropped that version meanwhile.';
      throw new CloudfsError('conflict', `${problem} Remove this disk, and restore again.`);
    }
    await journal.open([]);
    return NO_CONTENTS;
  }
  const end = Math.min(from.address, origin.end);
  const objects = origin.objects
    .filter(({ start }) => start < end)
    .map((object) => ({ ...object, end: Math.min(object.end, end) }));
  await journal.open(objects.map(({ name }) => name));
  if (await isStillClaimed(bucket, family, origin.name)) return { end, version: null, objects };
  throw new CloudfsError('unavailable', 'The objects that the disk shares were being collected just then.');
}
