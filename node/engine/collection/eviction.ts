import type { LogAddress } from '../../api/ids.ts';
import type { Entry } from '../log/entry.ts';
import { entriesIn, MAX_ENTRY_BYTES } from '../log/in-place.ts';
import { nextTurn } from '../../platform/platform.ts';
import { encodeHeaders, HEADER_BATCH_BYTES } from './headers.ts';
import type { Evicted, Storage } from '../storage.ts';

const SKIM_BYTES = 64 * 1024;

export function widened(evicted: Evicted | null, from: LogAddress, to: LogAddress): Evicted {
  return { from: Math.min(from, evicted?.from ?? from), to: Math.max(to, evicted?.to ?? to) };
}

/** Deletes the files in the evicted range. A crash may have left some. */
export async function dropEvictedFiles({ manifest: { evicted }, segments }: Storage): Promise<void> {
  if (!evicted) return;
  if (evicted.from <= segments.start) await segments.sorted.remove(({ below }) => below <= evicted.to);
  await segments.rewrite({ start: evicted.from, end: evicted.to }, new Float64Array(0), []);
}

/**
 * Some of the entries from `from` on, good for their headers only, and until `scratch` is used again. Followers keep no
 * payloads in the page cache, so those of large entries are stepped over.
 */
async function skim(storage: Storage, from: LogAddress, to: LogAddress, scratch: Buffer): Promise<Entry[]> {
  const bytes = await storage.segments.read(from, scratch.subarray(0, Math.min(SKIM_BYTES, to - from)));
  const entries = entriesIn(scratch, from, (entry) => entry.address - from + entry.headerBytes <= bytes);
  return entries.length > 0 ? entries : storage.healer.headers(from, to);
}

/**
 * Widens the evicted range to take in [from, to), and so all between the two. The store must have it, by a durable entry.
 * The caller has the turn of `storage.rewrites`.
 */
export async function evict(storage: Storage, from: LogAddress, to: LogAddress): Promise<void> {
  const before = storage.manifest.evicted;
  const evicted = widened(before, from, to);
  const stretches = before
    ? [[evicted.from, before.from] as const, [before.to, evicted.to] as const]
    : [[from, to] as const];
  const scratch = Buffer.allocUnsafe(SKIM_BYTES + MAX_ENTRY_BYTES);
  for (const [start, end] of stretches) {
    const headers: Buffer[] = [];
    let bytes = 0;
    for (let address = Math.max(start, storage.floor); address < end; address = Math.max(address, storage.floor)) {
      const entries = await skim(storage, address, end, scratch);
      address = entries.at(-1)?.end ?? end;
      headers.push(encodeHeaders(entries));
      bytes += headers.at(-1)?.length ?? 0;
      await nextTurn(storage.platform.clock);
      if (bytes < HEADER_BATCH_BYTES) continue;
      await storage.headers.add(Buffer.concat(headers.splice(0)));
      bytes = 0;
    }
    await storage.headers.add(Buffer.concat(headers));
  }
  await storage.commit((manifest) => ({ manifest: { ...manifest, evicted } }));
  await dropEvictedFiles(storage);
}
