// The content of objects.
import type { LogAddress } from '../../api/ids.ts';
import type { Entry } from '../../engine/log/entry.ts';
import { LEAF_BYTES, type Leaf, Page } from '../../engine/map/page.ts';
import { bytesOf, toFloats } from '../../platform/format.ts';
import { lastAtMost } from '../../platform/search.ts';
import type { ByteRange } from '../../platform/store/store.ts';
import type { BlockList } from '../../engine/block-list.ts';
import { encodeHeaders } from '../../engine/collection/headers.ts';
import type { StoredObject } from './manifest.ts';

/*
 * The content of objects, little-endian. The manifest says where the first two kinds are split.
 *
 *   log    entries as the log has them | their headers again, so that a restore need not read the payloads
 *   pack   an f64 address for each block, ascending | the blocks, all of one size
 *   part   of a map: for each leaf, its first block as an f64, and the leaf
 */
export const PART_LEAF_BYTES = 8 + LEAF_BYTES;

export interface Draft extends Pick<StoredObject, 'kind' | 'start' | 'end' | 'split' | 'holes'> {
  content: Buffer;
}

/** `buffer` starts with the entries, and takes their headers too if it has room. */
export function draftLog(entries: Entry[], buffer: Buffer): Draft {
  const start = entries[0]?.address ?? 0;
  const end = entries.at(-1)?.end ?? 0;
  const split = end - start;
  const headers = encodeHeaders(entries);
  const fits = split + headers.length <= buffer.length;
  const content = fits
    ? buffer.subarray(0, split + headers.copy(buffer, split))
    : Buffer.concat([buffer.subarray(0, split), headers]);
  return { kind: 'log', start, end, split, content };
}

export function draftPack(addresses: Float64Array, blocks: Buffer[]): Draft {
  const content = Buffer.concat([bytesOf(addresses), ...blocks]);
  const split = addresses.byteLength;
  const end = (addresses.at(-1) ?? 0) + (content.length - split) / addresses.length;
  return { kind: 'pack', start: addresses[0] ?? 0, end, split, content };
}

/** A pack's addresses, from the start of its content. */
export function indexOf({ split }: StoredObject, content: Buffer): Float64Array {
  return toFloats(content.subarray(0, split));
}

/** Where the content has whatever it holds of [from, to). `index` is a pack's. */
export function cover(
  object: StoredObject,
  index: Float64Array | undefined,
  from: LogAddress,
  to: LogAddress,
): ByteRange {
  const end = Math.min(to, object.end);
  if (!index) return { offset: Math.max(0, from - object.start), length: end - Math.max(from, object.start) };
  const blockBytes = (object.contentBytes - object.split) / index.length;
  const countBelow = (address: LogAddress): number => lastAtMost(index.length, (at) => index[at], address - 1) + 1;
  const first = countBelow(from);
  return { offset: object.split + first * blockBytes, length: (countBelow(end) - first) * blockBytes };
}

/** Where the content has the log's bytes from `from` on, up to `to` or the first that it lacks. */
export function locate(
  object: StoredObject,
  index: Float64Array | undefined,
  from: LogAddress,
  to: LogAddress,
): ByteRange {
  const range = cover(object, index, from, to);
  if (!index) return range;
  const blockBytes = (object.contentBytes - object.split) / index.length;
  const first = (range.offset - object.split) / blockBytes;
  let length = 0;
  while (length < range.length && index[first + length / blockBytes] === from + length) length += blockBytes;
  return { offset: range.offset, length: Math.min(length, to - from) };
}

/** These blocks, from all of an object's content. One that it lacks is zeros, which fail any block's checksum. */
export function blocksOf(object: StoredObject, content: Buffer, { addresses }: BlockList, blockBytes: number): Buffer {
  const index = object.kind === 'pack' ? indexOf(object, content) : undefined;
  const blocks = Buffer.alloc(addresses.length * blockBytes);
  for (let nth = 0; nth < addresses.length; nth++) {
    const address = addresses[nth] ?? 0;
    const { offset, length } = locate(object, index, address, address + blockBytes);
    if (length === blockBytes) content.copy(blocks, nth * blockBytes, offset, offset + length);
  }
  return blocks;
}

export function encodePart(leaves: Leaf[]): Buffer {
  return Buffer.concat(leaves.flatMap(({ first, page }) => [bytesOf(Float64Array.of(first)), page.bytes]));
}

export function decodePart(content: Buffer): Leaf[] {
  return Array.from({ length: content.length / PART_LEAF_BYTES }, (_, nth) => {
    const record = content.subarray(nth * PART_LEAF_BYTES, (nth + 1) * PART_LEAF_BYTES);
    return { first: record.readDoubleLE(), page: Page.of('leaf', record.subarray(8)) };
  });
}
