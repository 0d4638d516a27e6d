// The format version, and the checksummed envelope of small records.
import { crc32 } from '@node-rs/crc32';
import type * as z from 'zod';
import { CloudfsError, codeOf, messageOf } from '../api/errors.ts';
import { BASE_FORMAT, FORMAT } from '../api/format.ts';

export { BASE_FORMAT, FORMAT };

export function newerFormat(what: string, format: number): CloudfsError {
  return new CloudfsError(
    'newer-format',
    `${what} has format version ${format}, and this CloudFS reads up to ${FORMAT}. Upgrade CloudFS.`,
  );
}

export function damaged(message: string, cause?: unknown): CloudfsError {
  return new CloudfsError('damaged', message, { cause });
}

/** A host's database is its own, so no peer can heal it: the replica has to be rebuilt. */
export class DamagedDatabase extends CloudfsError {}

export function asDatabaseDamage(error: unknown): unknown {
  return codeOf(error) === 'damaged' ? new DamagedDatabase('damaged', messageOf(error)) : error;
}

export function fromDatabase<Value>(read: () => Value): Value {
  try {
    return read();
  } catch (error) {
    throw asDatabaseDamage(error);
  }
}

/*
 * The envelope of every small record, little-endian:
 *    0  u32  CRC-32 of the rest
 *    4  u32  format version
 *    8  u32  length of the body
 *   12       body
 */
export const ENVELOPE_BYTES = 12;

export function seal(body: Uint8Array, format = BASE_FORMAT): Buffer {
  const sealed = Buffer.allocUnsafe(ENVELOPE_BYTES + body.length);
  sealed.writeUInt32LE(format, 4);
  sealed.writeUInt32LE(body.length, 8);
  sealed.set(body, ENVELOPE_BYTES);
  sealed.writeUInt32LE(crc32(sealed.subarray(4)), 0);
  return sealed;
}

/** The length of the whole record that starts with these ENVELOPE_BYTES. Not yet checked. */
export function sealedLength(start: Buffer): number {
  return ENVELOPE_BYTES + start.readUInt32LE(8);
}

export function formatOf(sealed: Buffer): number {
  return sealed.readUInt32LE(4);
}

/** The body of the record at the start of `bytes`. */
export function unseal(bytes: Buffer | undefined, what: string): Buffer {
  if (!bytes) throw damaged(`${what} is missing.`);
  const end = bytes.length < ENVELOPE_BYTES ? Infinity : sealedLength(bytes);
  if (end > bytes.length || crc32(bytes.subarray(4, end)) !== bytes.readUInt32LE(0)) {
    throw damaged(`${what} fails its checksum.`);
  }
  const format = formatOf(bytes);
  if (format > FORMAT) throw newerFormat(what, format);
  return bytes.subarray(ENVELOPE_BYTES, end);
}

export function sealJson(value: object, format = BASE_FORMAT): Buffer {
  return seal(Buffer.from(JSON.stringify(value)), format);
}

export function parseJson<Schema extends z.ZodType>(schema: Schema, text: Buffer, what: string): z.output<Schema> {
  try {
    return schema.parse(JSON.parse(text.toString()));
  } catch (error) {
    throw damaged(`${what} is malformed.`, error);
  }
}

export function unsealJson<Schema extends z.ZodType>(
  schema: Schema,
  bytes: Buffer | undefined,
  what: string,
): z.output<Schema> {
  return parseJson(schema, unseal(bytes, what), what);
}

/** Sorts as the number does, in file names and keys. */
export function sortable(number: number): string {
  return number.toString(16).padStart(14, '0');
}

/** A copy that is aligned, as a typed array must be. */
export function toFloats(bytes: Buffer): Float64Array {
  const floats = new Float64Array(Math.floor(bytes.length / 8));
  bytesOf(floats).set(bytes.subarray(0, floats.byteLength));
  return floats;
}

export function bytesOf(array: Float64Array | Uint32Array): Buffer {
  return Buffer.from(array.buffer, array.byteOffset, array.byteLength);
}
