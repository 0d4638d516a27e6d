import { hash } from 'node:crypto';
import { crc32 } from '@node-rs/crc32';
import { MAX_DISK_BYTES } from '../../api/disk.ts';
import type { LogAddress, Token, VersionId } from '../../api/ids.ts';
import { BASE_FORMAT, damaged, FORMAT, newerFormat, parseJson } from '../../platform/format.ts';
import { type BlockCipher, SEALING_BYTES } from './block-cipher.ts';
import { type Command, commandSchema } from './command.ts';

/*
 * An entry, little-endian. The same bytes go to disk, to followers and into streams.
 *
 *     0  4    "CFSE"
 *     4  u32  CRC-32 of the rest of the header
 *     8  u32  length of the header
 *    12  u16  format version
 *    14  u16  kind: 1 a write, 2 a command, 3 a write of sealed blocks
 *    16  u32  blocks in the payload
 *    20  u32  link: the header checksum of the entry before
 *    24  u64  term
 *    32  u64  address
 *    40  u64  time, in milliseconds since 1970
 *    48  u64  sequence number within the attachment
 *    56  8    attachment
 *    64  20   parent version
 *    84  32   SHA-256 of the payload
 *   116       a command: JSON
 *             a write: u32 CRC-32 for each block, then extents {u48 first block, u48 count, u8 zero}
 *
 * The payload follows: the blocks of the extents that are not zero. Extents apply in order. The checksums and the
 * hash are of the blocks as they lie here, so an encrypted disk's say nothing of its content.
 */
const MAGIC = Buffer.from('CFSE').readUInt32LE();
const WRITE = 1;
const COMMAND = 2;
const SEALED_WRITE = 3;
const EXTENT_BYTES = 13;
const MAX_HEADER_BYTES = 64 * 1024;

export const FIXED_HEADER_BYTES = 116;
export const BLOCK_BYTES = 4096;
export const SEALED_BLOCK_BYTES = BLOCK_BYTES + SEALING_BYTES;
export const MAX_BLOCKS = MAX_DISK_BYTES / BLOCK_BYTES;
const MAX_ENTRY_BLOCKS = 768;

export interface BlockExtent {
  first: number;
  count: number;
  zero: boolean;
}

/** The end of a log, which the next entry must continue. */
export interface Tip {
  end: LogAddress;
  link: number;
  version: VersionId;
}

export interface Stamp {
  term: number;
  time: number;
}

export interface Origin {
  attachment: Token;
  sequence: number;
}

export interface Entry extends Stamp {
  bytes: Buffer;
  headerBytes: number;
  /** What each block of the payload takes. */
  blockBytes: number;
  address: LogAddress;
  end: LogAddress;
  extents: BlockExtent[];
  /** Undefined for a write. */
  command: Command | undefined;
}

function writeU64(bytes: Buffer, value: number, position: number): void {
  bytes.writeUInt32LE(value % 2 ** 32, position);
  bytes.writeUInt32LE(Math.floor(value / 2 ** 32), position + 4);
}

function readU64(bytes: Buffer, position: number): number {
  const value = bytes.readUInt32LE(position) + bytes.readUInt32LE(position + 4) * 2 ** 32;
  if (!Number.isSafeInteger(value)) throw damaged('An entry holds a number that is out of range.');
  return value;
}

export function blockAt(blocks: Buffer, index: number, blockBytes: number, base = 0): Buffer {
  return blocks.subarray(base + index * blockBytes, base + (index + 1) * blockBytes);
}

function blockBytesAt(bytes: Buffer, position: number): number {
  return bytes.readUInt16LE(position + 14) === SEALED_WRITE ? SEALED_BLOCK_BYTES : BLOCK_BYTES;
}

/** Fills in the fixed header around a body and a payload that are already in place. */
function finish(entry: Entry, tip: Tip, origin?: Origin): Entry {
  const { bytes, headerBytes } = entry;
  bytes.writeUInt32LE(MAGIC, 0);
  bytes.writeUInt32LE(headerBytes, 8);
  bytes.writeUInt16LE(BASE_FORMAT, 12);
  bytes.writeUInt16LE(entry.command ? COMMAND : entry.blockBytes === BLOCK_BYTES ? WRITE : SEALED_WRITE, 14);
  bytes.writeUInt32LE(blockCountOf(entry), 16);
  bytes.writeUInt32LE(tip.link, 20);
  writeU64(bytes, entry.term, 24);
  writeU64(bytes, entry.address, 32);
  writeU64(bytes, entry.time, 40);
  writeU64(bytes, origin?.sequence ?? 0, 48);
  bytes.write(origin?.attachment ?? '0000000000000000', 56, 'hex');
  bytes.write(tip.version, 64, 'hex');
  bytes.write(hash('sha256', bytes.subarray(headerBytes)), 84, 'hex');
  bytes.writeUInt32LE(crc32(bytes.subarray(8, headerBytes)), 4);
  return entry;
}

function allocate(tip: Tip, { term, time }: Stamp, bodyBytes: number, blockCount: number, blockBytes: number): Entry {
  const headerBytes = FIXED_HEADER_BYTES + bodyBytes;
  if (headerBytes > MAX_HEADER_BYTES || blockCount > MAX_ENTRY_BLOCKS) throw new RangeError('The entry is too large.');
  const bytes = Buffer.allocUnsafe(headerBytes + blockCount * blockBytes);
  const end = tip.end + bytes.length;
  return { bytes, headerBytes, blockBytes, term, time, address: tip.end, end, extents: [], command: undefined };
}

export function encodeCommand(tip: Tip, stamp: Stamp, command: Command): Entry {
  const body = Buffer.from(JSON.stringify(command));
  const entry = allocate(tip, stamp, body.length, 0, BLOCK_BYTES);
  entry.command = command;
  entry.bytes.set(body, FIXED_HEADER_BYTES);
  return finish(entry, tip);
}

function copyPayload({ bytes, headerBytes }: Entry, payload: Buffer[]): void {
  let position = headerBytes;
  for (const piece of payload) {
    bytes.set(piece, position);
    position += piece.length;
  }
}

/** The numbers in the disk of the payload's blocks. */
export function blockNumbersOf({ extents }: Entry): number[] {
  const numbers: number[] = [];
  for (const { first, count, zero } of extents) {
    for (let block = first; !zero && block < first + count; block++) numbers.push(block);
  }
  return numbers;
}

function sealPayload(entry: Entry, payload: Buffer[], cipher: BlockCipher): void {
  const { bytes, headerBytes, address } = entry;
  const seal = cipher.forEntry();
  const numbers = blockNumbersOf(entry);
  let index = 0;
  for (const piece of payload) {
    for (let nth = 0; nth < piece.length / BLOCK_BYTES; nth++, index++) {
      const position = headerBytes + index * SEALED_BLOCK_BYTES;
      seal(blockAt(piece, nth, BLOCK_BYTES), numbers[index] ?? 0, address + position, bytes.subarray(position));
    }
  }
}

/** `payload` is pieces of whole blocks. With a `cipher`, they are sealed. */
export function encodeWrite(
  tip: Tip,
  stamp: Stamp,
  origin: Origin,
  extents: BlockExtent[],
  payload: Buffer[],
  cipher?: BlockCipher,
): Entry {
  const blockCount = payload.reduce((sum, piece) => sum + piece.length, 0) / BLOCK_BYTES;
  const blockBytes = cipher ? SEALED_BLOCK_BYTES : BLOCK_BYTES;
  const entry = allocate(tip, stamp, blockCount * 4 + extents.length * EXTENT_BYTES, blockCount, blockBytes);
  const { bytes, headerBytes } = entry;
  entry.extents = extents;
  if (cipher) sealPayload(entry, payload, cipher);
  else copyPayload(entry, payload);
  let position = FIXED_HEADER_BYTES;
  for (let index = 0; index < blockCount; index++) {
    position = bytes.writeUInt32LE(crc32(blockAt(bytes, index, blockBytes, headerBytes)), position);
  }
  for (const { first, count, zero } of extents) {
    // No replica could read such an entry back.
    if (first + count > MAX_BLOCKS) throw new RangeError('The entry writes past the largest disk.');
    position = bytes.writeUIntLE(first, position, 6);
    position = bytes.writeUIntLE(count, position, 6);
    position = bytes.writeUInt8(zero ? 1 : 0, position);
  }
  return finish(entry, tip, origin);
}

/** The length of the entry whose FIXED_HEADER_BYTES start at `position`. Bounded, but not yet checked. */
export function entryLength(bytes: Buffer, position = 0): number {
  const headerBytes = bytes.readUInt32LE(position + 8);
  const blockCount = bytes.readUInt32LE(position + 16);
  const plausible = headerBytes >= FIXED_HEADER_BYTES && headerBytes <= MAX_HEADER_BYTES;
  if (bytes.readUInt32LE(position) !== MAGIC || !plausible || blockCount > MAX_ENTRY_BLOCKS) {
    throw damaged('No entry starts where one should.');
  }
  return headerBytes + blockCount * blockBytesAt(bytes, position);
}

function decodeExtents(bytes: Buffer, headerBytes: number, blockCount: number): BlockExtent[] {
  const extents: BlockExtent[] = [];
  let position = FIXED_HEADER_BYTES + blockCount * 4;
  let blocksLeft = blockCount;
  for (; position + EXTENT_BYTES <= headerBytes; position += EXTENT_BYTES) {
    const first = bytes.readUIntLE(position, 6);
    const count = bytes.readUIntLE(position + 6, 6);
    const zero = bytes[position + 12] === 1;
    if (first + count > MAX_BLOCKS) throw damaged('An entry writes past the largest disk.');
    if (!zero) blocksLeft -= count;
    extents.push({ first, count, zero });
  }
  if (position !== headerBytes || blocksLeft !== 0) throw damaged("An entry's extents do not match its payload.");
  return extents;
}

/** Decodes the entry at `position` and checks its header, but not its payload. */
export function decodeEntry(source: Buffer, position = 0): Entry {
  const end = source.length - position < FIXED_HEADER_BYTES ? Infinity : position + entryLength(source, position);
  if (end > source.length) throw damaged('An entry is cut short.');
  const bytes = source.subarray(position, end);
  const headerBytes = bytes.readUInt32LE(8);
  if (crc32(bytes.subarray(8, headerBytes)) !== bytes.readUInt32LE(4)) {
    throw damaged("An entry's header fails its checksum.");
  }
  const format = bytes.readUInt16LE(12);
  if (format > FORMAT) throw newerFormat('An entry', format);
  const isWrite = bytes.readUInt16LE(14) !== COMMAND;
  const blockCount = bytes.readUInt32LE(16);
  if (!isWrite && blockCount > 0) throw damaged('A command has a payload.');
  const address = readU64(bytes, 32);
  return {
    bytes,
    headerBytes,
    blockBytes: blockBytesAt(bytes, 0),
    term: readU64(bytes, 24),
    time: readU64(bytes, 40),
    address,
    end: address + bytes.length,
    extents: isWrite ? decodeExtents(bytes, headerBytes, blockCount) : [],
    command: isWrite ? undefined : parseJson(commandSchema, bytes.subarray(FIXED_HEADER_BYTES), 'A command'),
  };
}

/** Decodes entries that lie end to end, and checks every block of those that end beyond `uncheckedTo`. */
export function decodeEntries(source: Buffer, uncheckedTo: LogAddress = 0): Entry[] {
  const entries: Entry[] = [];
  for (let position = 0; position < source.length;) {
    const entry = decodeEntry(source, position);
    if (entry.end > uncheckedTo && !blocksAreIntact(entry))
      throw damaged(`A block of the entry at ${entry.address} fails its checksum.`);
    entries.push(entry);
    position += entry.bytes.length;
  }
  return entries;
}

export function blockCountOf(entry: Entry): number {
  return (entry.bytes.length - entry.headerBytes) / entry.blockBytes;
}

export function blockChecksumOf(entry: Entry, index: number): number {
  return entry.bytes.readUInt32LE(FIXED_HEADER_BYTES + index * 4);
}

export function blocksAreIntact(entry: Entry): boolean {
  for (let index = blockCountOf(entry) - 1; index >= 0; index--) {
    if (crc32(blockAt(entry.bytes, index, entry.blockBytes, entry.headerBytes)) !== blockChecksumOf(entry, index))
      return false;
  }
  return true;
}

export function payloadMatchesHash({ bytes, headerBytes }: Entry): boolean {
  return hash('sha256', bytes.subarray(headerBytes)) === bytes.toString('hex', 84, 116);
}

export function originOf({ bytes }: Entry): Origin {
  return { attachment: bytes.toString('hex', 56, 64), sequence: readU64(bytes, 48) };
}

export function changesContent({ command }: Entry): boolean {
  return !command || command.kind === 'create' || command.kind === 'resize' || command.kind === 'rollback';
}

/** The version that an entry makes if it changes content. The header holds the parent version. */
export function versionOf({ bytes, headerBytes }: Entry): VersionId {
  return hash('sha256', bytes.subarray(0, headerBytes)).slice(0, 40) as VersionId;
}

export function continues(entry: Entry, tip: Tip): boolean {
  const { bytes } = entry;
  return (
    entry.address === tip.end && bytes.readUInt32LE(20) === tip.link && bytes.toString('hex', 64, 84) === tip.version
  );
}

/** Moves `tip` past the entry that continues it. */
export function advanceTip(tip: Tip, entry: Entry): void {
  tip.end = entry.end;
  tip.link = entry.bytes.readUInt32LE(4);
  if (changesContent(entry)) tip.version = versionOf(entry);
}
