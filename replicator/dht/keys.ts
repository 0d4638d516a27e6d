import { sha256 } from '@noble/hashes/sha2.js';
import { bytesToHex, utf8ToBytes } from '@noble/hashes/utils.js';

/** A place in the 160-bit space that hosts, disks and names share, as 40 hex digits. */
export type Key = string;

export function keyOfName(name: string): Key {
  return bytesToHex(sha256(utf8ToBytes(`name:${name}`)).subarray(0, 20));
}

function digitAt(key: Key, index: number): number {
  const code = key.charCodeAt(index);
  return code <= 0x39 ? code - 0x30 : code - 0x61 + 10;
}

/** The first digit in which two IDs differ decides, which spares a lookup all 160-bit arithmetic. */
function isNearer(key: Key, a: Key, b: Key): boolean {
  let index = 0;
  while (index < 39 && a.charCodeAt(index) === b.charCodeAt(index)) index++;
  const origin = digitAt(key, index);
  return (digitAt(a, index) ^ origin) < (digitAt(b, index) ^ origin);
}

/** Sorts by XOR distance from `key`, nearest first. */
export function byDistance<Id extends Key>(key: Key, ids: Iterable<Id>): Id[] {
  return [...ids].sort((a, b) => (isNearer(key, a, b) ? -1 : 1));
}

/** The first `count` of `byDistance`, without sorting the rest. */
export function nearestTo<Id extends Key>(key: Key, ids: Iterable<Id>, count: number): Id[] {
  const nearest: Id[] = [];
  for (const id of ids) {
    const last = nearest[count - 1];
    if (last && !isNearer(key, id, last)) continue;
    nearest.splice(nearest.findLastIndex((other) => isNearer(key, other, id)) + 1, 0, id);
    if (last) nearest.pop();
  }
  return nearest;
}

/** The key that differs from `key` in one bit alone, counted from the most significant. */
export function flipBit(key: Key, bit: number): Key {
  return (BigInt(`0x${key}`) ^ (1n << BigInt(159 - bit))).toString(16).padStart(40, '0');
}

export function sharedPrefixBits(a: Key, b: Key): number {
  const distance = BigInt(`0x${a}`) ^ BigInt(`0x${b}`);
  return distance === 0n ? 160 : 160 - distance.toString(2).length;
}
