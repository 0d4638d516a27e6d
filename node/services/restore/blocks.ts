// Reads all the blocks that some maps refer to, an object at a time and past every cache.
import type { LogAddress } from '../../api/ids.ts';
import { blockAt } from '../../engine/log/entry.ts';
import { type Bucket, unlessLost } from '../tier/bucket.ts';
import { type Manifest, newestManifest, objectsIn, type StoredObject } from '../tier/manifest.ts';
import { parseName } from '../tier/names.ts';
import { blocksOf } from '../tier/objects.ts';
import { damagedAmong } from '../../engine/block-list.ts';
import { liveIn, type LiveSpan } from '../../engine/collection/live-blocks.ts';
import type { Stretch } from '../../engine/integrity/losses.ts';
import type { Root, Storage } from '../../engine/storage.ts';

export interface StoredSpan extends LiveSpan {
  /** Zeros where one is bad. */
  blocks: Buffer;
  lost: LogAddress[];
  /** The disk is in use, and has collected some of them since. */
  isOvertaken: boolean;
}

/** Adds the blocks of a span that are lost to these stretches, which ascend. */
export function addLost(stretches: Stretch[], { addresses, lost }: StoredSpan): void {
  const isLost = new Set(lost);
  for (const [index, address] of lost.length > 0 ? addresses.entries() : []) {
    const last = stretches.at(-1);
    if (!isLost.has(address)) continue;
    if (last && isLost.has(addresses[index - 1] ?? 0)) last.to = address + 1;
    else stretches.push({ from: address, to: address + 1 });
  }
}

/** Fills in the blocks at the indexes `bad` that these objects have intact, and gives the indexes that are left. */
async function fill(
  bucket: Bucket,
  objects: StoredObject[],
  span: LiveSpan,
  blocks: Buffer,
  bad: number[],
): Promise<number[]> {
  const { blockBytes } = span;
  let left = bad;
  for (const object of objects) {
    const { content } = await bucket.salvage(object.name, object.contentBytes);
    const found = blocksOf(object, content, span, blockBytes);
    const stillBad = new Set(damagedAmong(span, found, blockBytes));
    for (const index of left)
      if (!stillBad.has(index)) blockAt(found, index, blockBytes).copy(blocks, index * blockBytes);
    left = left.filter((index) => stillBad.has(index));
  }
  return left;
}

/** By address. The spans leave no gap, so a block that no object answers for counts as lost. */
export async function* storedSpans(
  bucket: Bucket,
  manifest: Manifest,
  storage: Storage,
  roots: Root[],
): AsyncGenerator<StoredSpan> {
  const ends = [...new Set([...manifest.objects.map(({ end }) => Math.min(end, manifest.end)), manifest.end])];
  const spans = ends.map((end, index) => {
    const start = ends[index - 1] ?? 0;
    return { start, end, fileBytes: objectsIn(manifest, start, end)[0]?.contentBytes ?? 0 };
  });
  let newest = manifest;
  for await (const span of liveIn(storage, roots, spans)) {
    const { start, end, addresses, blockBytes } = span;
    if (addresses.length === 0) continue;
    const blocks = Buffer.alloc(addresses.length * blockBytes);
    let bad = Array.from(addresses.keys());
    const tried = new Set<string>();
    const untried = (): StoredObject[] => objectsIn(newest, start, end).filter(({ name }) => !tried.has(name));
    for (let objects = untried(); ; objects = untried()) {
      bad = await fill(bucket, objects, span, blocks, bad);
      for (const { name } of objects) tried.add(name);
      if (bad.length === 0) break;
      newest = (await newestManifest(bucket, parseName(manifest.name).lineage, newest).catch(unlessLost)) ?? newest;
      if (untried().length === 0) break;
    }
    const namesAt = (of: Manifest, address: LogAddress): string | undefined =>
      objectsIn(of, address, address + 1)[0]?.name;
    const lost = bad
      .map((index) => addresses[index] ?? 0)
      .filter((address) => namesAt(newest, address) === namesAt(manifest, address));
    yield { ...span, blocks, lost, isOvertaken: lost.length < bad.length };
  }
}
