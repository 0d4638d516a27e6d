import { codeOf } from '../api/errors.ts';
import type { Scrub } from '../api/node-procedures.ts';
import type { Spend } from '../volume/collector.ts';
import { Collection } from './collection.ts';
import type { Journal } from './journal.ts';
import { namesIn } from './manifest.ts';
import { objectsOf, parseName } from './names.ts';
import type { Upload } from './upload.ts';

/** `read` opens every object. `list` only looks that each is there, which costs no download. */
export type Check = 'read' | 'list';

async function missingAmong({ bucket }: Journal, names: string[]): Promise<Set<string>> {
  const missing = new Set(names);
  for (const owner of new Set(names.map((name) => parseName(name).lineage))) {
    for (const name of await bucket.list(objectsOf(owner))) missing.delete(name);
  }
  return missing;
}

/** Checks a lineage's objects, and mends from the replicas those that fail. No collection may run meanwhile. */
export async function verifyStore(upload: Upload, check: Check, spend: Spend): Promise<Scrub> {
  const { journal, host } = upload;
  const { manifest } = journal;
  const result = { checkedBytes: 0, healed: 0, lost: 0 };
  if (!manifest?.version) return result;
  const names = namesIn(manifest);
  const sizes = new Map(manifest.objects.map(({ name, storedBytes }) => [name, storedBytes]));
  const bad = await missingAmong(journal, names);
  for (const name of [manifest.name, ...(check === 'read' ? names : [])]) {
    try {
      const { length } = await journal.bucket.get(name, sizes.get(name));
      result.checkedBytes += length;
      await spend(length);
    } catch (error) {
      if (codeOf(error) !== 'damaged' && codeOf(error) !== 'not-found') throw error;
      if (name !== manifest.name || journal.manifest === manifest) bad.add(name);
    }
  }
  if (bad.size === 0) return result;
  host.logger.warn(
    { disk: manifest.version.state.disk, objects: bad.size },
    'The store has damaged or missing objects',
  );
  const lost = await Collection.with(upload, spend, (collection) => collection.mend(bad));
  return { ...result, healed: bad.size - lost, lost };
}
