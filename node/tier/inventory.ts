import pLimit from 'p-limit';
import { CloudfsError, codeOf, messageOf } from '../api/errors.ts';
import { type DiskId, diskIdSchema } from '../api/ids.ts';
import type { StoredDisk } from '../api/tier.ts';
import type { Lineage } from '../log/tiering.ts';
import { headOf, type State } from '../volume/state.ts';
import { type Bucket, unlessMissing } from './bucket.ts';
import { readManifestFile } from './manifest.ts';
import { generationOf, MANIFESTS, parseName } from './names.ts';

const PARALLEL_READS = 8;
/** A disk that is in use replaces its manifest all the time. */
const ATTEMPTS = 8;

/** The version that a restore brings back: the newest of the latest incarnation that has stored one. */
export async function newestVersion(
  bucket: Bucket,
  disk: DiskId,
  listed?: string[],
): Promise<{ lineage: Lineage; state: State } | undefined> {
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    const names = (attempt === 0 ? listed : undefined) ?? (await bucket.listTwice(`${MANIFESTS}${disk}/`));
    const newest = [...new Map(names.map((name) => [parseName(name).lineage, name]))];
    const files = await Promise.all(newest.map(([, name]) => readManifestFile(bucket, name).catch(unlessMissing)));
    if (files.includes(undefined)) continue;
    const versions = newest.flatMap(([lineage], index) => {
      const state = files[index]?.version?.state;
      return state ? [{ lineage, state }] : [];
    });
    return versions
      .sort((a, b) => generationOf(a.lineage) - generationOf(b.lineage) || a.state.versionTime - b.state.versionTime)
      .at(-1);
  }
  throw new CloudfsError('unavailable', `The manifest of disk ${disk} keeps changing. Try again.`);
}

async function describe(bucket: Bucket, id: DiskId, manifests: string[]): Promise<StoredDisk> {
  try {
    const { state } = (await newestVersion(bucket, id, manifests)) ?? {};
    if (!state) return { id, fault: 'Its first upload has not finished.' };
    const { version, size, time } = headOf(state);
    const snapshots = state.pins.filter(({ kind }) => kind === 'snapshot').map(({ name }) => name);
    return { id, kind: state.kind, name: state.name, size, version, time, snapshots };
  } catch (error) {
    if (codeOf(error) !== 'damaged' && codeOf(error) !== 'newer-format') throw error;
    return { id, fault: messageOf(error) };
  }
}

/** Every disk in the store, of whatever cluster. */
export async function listStored(bucket: Bucket): Promise<StoredDisk[]> {
  const byDisk = new Map<DiskId, string[]>();
  for (const name of await bucket.listTwice(MANIFESTS)) {
    const disk = diskIdSchema.safeParse(name.split('/')[1]).data;
    if (disk) byDisk.set(disk, [...(byDisk.get(disk) ?? []), name]);
  }
  const limit = pLimit(PARALLEL_READS);
  const described = Array.from(byDisk, ([disk, names]) => limit(() => describe(bucket, disk, names)));
  return Promise.all(described).finally(() => limit.clearQueue());
}
