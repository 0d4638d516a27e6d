import { crc32 } from '@node-rs/crc32';
import { codeOf, messageOf } from '../api/errors.ts';
import type { Extent } from '../api/disk.ts';
import type { BlockCipher } from './log/block-cipher.ts';
import { BLOCK_BYTES, blockAt, SEALED_BLOCK_BYTES } from './log/entry.ts';
import type { BlockMap } from './map/block-map.ts';
import type { Mappings } from './map/mappings.ts';
import { damaged } from '../platform/format.ts';
import { sleep } from '../platform/platform.ts';
import { type BlockList, damagedAmong, readRuns } from './block-list.ts';
import type { Encryption } from './encryption.ts';
import { AlreadyCollected } from './integrity/healer.ts';
import type { Storage } from './storage.ts';

/** A gateway answers a failure by sending all its requests again, which would slow those for local data. */
const FAILURE_DELAY_MS = 1000;
/** The work for one answer about extents, in mappings. Each piece of a walk counts for some, however few it has. */
const EXTENT_WORK = { most: 2 ** 18, leastForPiece: 2 ** 13 };
const MAX_EXTENTS = 8192;

/** Takes the sealed blocks of a cached read, which never pauses. */
let scratch = Buffer.alloc(0);

/** Fills `into` with the blocks as the log has them. */
function readCachedList({ segments, blockBytes }: Storage, list: BlockList, into: Buffer): boolean {
  const { packs, rest } = segments.placesOf(list);
  if (packs) for (const [pack, indexes] of packs) if (!pack.readCached(list, indexes, into)) return false;
  return (
    readRuns(rest, into, blockBytes, (address, run) => segments.readCached(address, run) === run.length) &&
    !damagedAmong(list, into, blockBytes)
  );
}

/** Opens `sealed`, the blocks from number `first` on, and gives the indexes of those that do not open. */
function openBlocks(
  cipher: BlockCipher,
  addresses: ArrayLike<number>,
  first: number,
  sealed: Buffer,
  into: Buffer,
): number[] {
  const forged = [];
  for (let index = 0; index < addresses.length; index++) {
    const address = addresses[index] ?? 0;
    if (address === 0) {
      blockAt(into, index, BLOCK_BYTES).fill(0);
      continue;
    }
    const plain = cipher.open(blockAt(sealed, index, SEALED_BLOCK_BYTES), first + index, address);
    if (plain) into.set(plain, index * BLOCK_BYTES);
    else forged.push(index);
  }
  return forged;
}

function openCachedList(storage: Storage, { cipher }: Encryption, list: BlockList, into: Buffer): boolean {
  const sealedBytes = list.addresses.length * SEALED_BLOCK_BYTES;
  if (scratch.length < sealedBytes) scratch = Buffer.allocUnsafeSlow(sealedBytes);
  const sealed = scratch.subarray(0, sealedBytes);
  if (!cipher || !readCachedList(storage, list, sealed)) return false;
  return openBlocks(cipher, list.addresses, list.numbers[0] ?? 0, sealed, into).length === 0;
}

/** The blocks from number `first` on. One that is lost is noted, and named by its offset. */
function readListed({ healer, lost, hasEvicted, platform }: Storage, list: BlockList, first: number): Promise<Buffer> {
  const reading = healer.blocks(list, (error, index) => {
    if (error instanceof AlreadyCollected) throw error;
    lost.add(list.addresses[index] ?? 0, first + index);
    throw damaged(`The block at offset ${(first + index) * BLOCK_BYTES} is lost. ${messageOf(error)}`, error);
  });
  if (!hasEvicted) return reading;
  return reading.catch(async (error: unknown) => {
    if (codeOf(error) === 'unavailable') await sleep(platform.clock, FAILURE_DELAY_MS);
    throw error;
  });
}

/** A block that passes its checksum and does not open has been forged. It is healed like any other. */
async function readSealed(storage: Storage, encryption: Encryption, list: BlockList, first: number): Promise<Buffer> {
  const { healer } = storage;
  const [sealed, { cipher }] = await Promise.all([readListed(storage, list, first), encryption.unlock()]);
  const blocks = Buffer.allocUnsafe(list.addresses.length * BLOCK_BYTES);
  for (const index of openBlocks(cipher, list.addresses, first, sealed, blocks)) {
    const address = list.addresses[index] ?? 0;
    const into = blockAt(blocks, index, BLOCK_BYTES);
    const opens = (bytes: Buffer): boolean =>
      crc32(bytes) === list.checksums[index] && cipher.open(bytes, first + index, address) !== undefined;
    openBlocks(cipher, [address], first + index, await healer.healBlock(address, first + index, opens), into);
  }
  return blocks;
}

/** Fills `into` if it covers whole blocks that are all in memory and intact. Otherwise use `readBytes`, which says why. */
export function readCached(storage: Storage, map: BlockMap, offset: number, into: Buffer): boolean {
  try {
    return readCachedBlocks(storage, map, offset, into);
  } catch {
    // A clone loads pages of its map to tell which blocks are its own, and front ends call this outside any promise.
    return false;
  }
}

function readCachedBlocks(storage: Storage, map: BlockMap, offset: number, into: Buffer): boolean {
  if (offset % BLOCK_BYTES !== 0 || into.length % BLOCK_BYTES !== 0) return false;
  const [first, count] = [offset / BLOCK_BYTES, into.length / BLOCK_BYTES];
  const list = map.findCached(first, count);
  const { inheritance, encryption } = storage;
  if (!list || (inheritance && list.addresses.includes(0) && inheritance.has(map, { first, end: first + count })))
    return false;
  return encryption ? openCachedList(storage, encryption, list, into) : readCachedList(storage, list, into);
}

/** The first block that a range touches, and how many. */
export function blocksOf(offset: number, length: number): [number, number] {
  const first = Math.floor(offset / BLOCK_BYTES);
  return [first, Math.ceil((offset + length) / BLOCK_BYTES) - first];
}

/** Looks the blocks up before it returns, so the result is of one version, whatever is written meanwhile. */
export async function readBytes(storage: Storage, map: BlockMap, offset: number, length: number): Promise<Buffer> {
  const [first, count] = blocksOf(offset, length);
  const list = map.find(first, count);
  const { encryption, inheritance } = storage;
  const inherit = inheritance && list.addresses.includes(0) && inheritance.filler(map, first, count);
  const blocks = await (encryption ? readSealed(storage, encryption, list, first) : readListed(storage, list, first));
  if (inherit) await inherit(blocks);
  return blocks.length === length ? blocks : blocks.subarray(offset % BLOCK_BYTES, (offset % BLOCK_BYTES) + length);
}

function extentBudget(): (piece: Mappings) => boolean {
  let work = 0;
  return ({ length }) => (work += Math.max(length, EXTENT_WORK.leastForPiece)) >= EXTENT_WORK.most;
}

/** Caches the pages that `extentsOf` reads, so that it need not stall the event loop. */
export function prefetchExtents(map: BlockMap, offset: number, length: number): Promise<void> {
  const [first, count] = blocksOf(offset, length);
  return map.prefetchMappings(first, first + count, extentBudget());
}

/** Holes and data from `offset` on, of one version too. It may stop short of `length`, to bound its work. */
export async function extentsOf(storage: Storage, map: BlockMap, offset: number, length: number): Promise<Extent[]> {
  const mapped = mappedExtents(map, offset, length);
  return storage.inheritance?.extents(map, offset, mapped) ?? mapped;
}

function mappedExtents(map: BlockMap, offset: number, length: number): Extent[] {
  const extents: Extent[] = [];
  const end = offset + length;
  let position = offset;
  const extend = (toBlock: number, hole: boolean): void => {
    const to = Math.min(toBlock * BLOCK_BYTES, end);
    if (to <= position) return;
    const last = extents.at(-1);
    if (last?.hole === hole) last.length += to - position;
    else extents.push({ length: to - position, hole });
    position = to;
  };
  const [first, count] = blocksOf(offset, length);
  const isEnough = extentBudget();
  for (const mappings of map.mappings(first, first + count)) {
    for (let index = 0; index < mappings.length; index++) {
      extend(mappings.block(index), true);
      extend(mappings.block(index) + 1, mappings.address(index) === 0);
      if (extents.length >= MAX_EXTENTS) return extents;
    }
    if (isEnough(mappings) && extents.length > 0) return extents;
  }
  extend(Infinity, true);
  return extents;
}
