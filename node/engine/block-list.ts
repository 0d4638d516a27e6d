import { crc32 } from '@node-rs/crc32';
import type { LogAddress } from '../api/ids.ts';
import { blockAt } from './log/entry.ts';
import type { Mappings } from './map/mappings.ts';

/** Blocks by their numbers in the disk, their addresses and their checksums. The address of a hole is 0. */
export interface BlockList {
  numbers: ArrayLike<number>;
  addresses: ArrayLike<number>;
  checksums: ArrayLike<number>;
}

/** In place of an address, for a block that `readRuns` is to leave alone. */
export const READ_ELSEWHERE = -1;

export function listOf(mappings: Mappings): { numbers: Float64Array; addresses: Float64Array; checksums: Uint32Array } {
  const { length } = mappings;
  const [numbers, addresses, checksums] = [new Float64Array(length), new Float64Array(length), new Uint32Array(length)];
  for (let index = 0; index < length; index++) {
    numbers[index] = mappings.block(index);
    addresses[index] = mappings.address(index);
    checksums[index] = mappings.checksum(index);
  }
  return { numbers, addresses, checksums };
}

export function blockIn({ numbers, addresses, checksums }: BlockList, index: number): BlockList {
  return { numbers: [numbers[index] ?? 0], addresses: [addresses[index] ?? 0], checksums: [checksums[index] ?? 0] };
}

/**
 * Fills `into` with the blocks at these addresses: zeros for holes, and one `read` for each run of consecutive
 * addresses. It gives up, with false, as soon as a `read` does.
 */
export function readRuns(
  addresses: ArrayLike<number>,
  into: Buffer,
  blockBytes: number,
  read: (address: LogAddress, run: Buffer) => boolean,
): boolean {
  const count = addresses.length;
  for (let from = 0, to: number; from < count; from = to) {
    const address = addresses[from] ?? 0;
    const stride = address > 0 ? blockBytes : 0;
    for (to = from + 1; to < count && addresses[to] === address + (to - from) * stride;) to++;
    const run = to - from === count ? into : into.subarray(from * blockBytes, to * blockBytes);
    if (address === 0) run.fill(0);
    else if (address !== READ_ELSEWHERE && !read(address, run)) return false;
  }
  return true;
}

/** Which of `blocks`, the list's, fail their checksums. Undefined if none does. */
export function damagedAmong(
  { addresses, checksums }: BlockList,
  blocks: Buffer,
  blockBytes: number,
): number[] | undefined {
  const count = blocks.length / blockBytes;
  let damaged: number[] | undefined;
  for (let index = 0; index < count; index++) {
    if (addresses[index] === 0) continue;
    const block = count === 1 ? blocks : blockAt(blocks, index, blockBytes);
    if (crc32(block) !== checksums[index]) (damaged ??= []).push(index);
  }
  return damaged;
}
