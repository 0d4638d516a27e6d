import { createHash, createHmac } from 'node:crypto';
import * as z from 'zod';
import { diskSizeSchema, kindSchema } from '../../api/disk.ts';
import { CloudfsError } from '../../api/errors.ts';
import { countSchema, versionIdSchema } from '../../api/ids.ts';
import type { Run } from '../../engine/map/runs.ts';
import { BLOCK_BYTES } from '../../engine/log/entry.ts';
import { parseJson } from '../../platform/format.ts';
import {
  compressOnPool,
  FRAME_BYTES,
  frameCount,
  Header,
  keyIdOf,
  pack,
  readPreamble,
  sealFrames,
  tampered,
} from '../../platform/store/sealed.ts';

/*
 * A published version is a tree of sealed objects, each under a key of its own and named by its SHA-256:
 *
 *   HASH.cloudfs     the descriptor, in JSON. Its key is the SHA-256 of that JSON, so the key also vouches for it
 *   chunks/XX/HASH   an index, which is a JSON list of entries; or a chunk, which is blocks end to end
 *
 * Keys and salts come from the content and the cluster's secret, so equal content gives an equal file. Everyone who clones
 * has the keys and could forge a frame's tag, which is why an entry lists each frame's SHA-256 too.
 */
export const CHUNK_BLOCKS = 1024;
export const INDEX_ENTRIES = 64;
/** No file of a published version, and no content of one, is larger. */
export const MAX_FILE_BYTES = 5 * 2 ** 20;
export const DIGEST_BYTES = 32;
/** What the sealed format binds an object to. The real name cannot be known until it is sealed. */
const SEALED_NAME = 'published';

const hex256 = z.string().regex(/^[0-9a-f]{64}$/);

const entrySchema = z.object({
  /** The blocks that it covers. */
  first: countSchema,
  end: countSchema,
  hash: hex256,
  key: hex256,
  /** Absent for an index. `runs` alternates counts of blocks: of data, of zeros, and so on, ending with data. */
  chunk: z.object({ runs: z.array(countSchema.min(1)), digests: z.base64() }).optional(),
});
export type IndexEntry = z.infer<typeof entrySchema>;

const descriptorSchema = z.object({
  kind: kindSchema,
  size: diskSizeSchema,
  version: versionIdSchema,
  /** Keeps the key from being guessed. */
  nonce: hex256,
  /** Null if all is zeros. */
  root: entrySchema.nullable(),
});
export type Descriptor = z.infer<typeof descriptorSchema>;

export function sha256(bytes: Buffer | string): Buffer {
  return createHash('sha256').update(bytes).digest();
}

export function keyedHash(key: Buffer, ...pieces: (Buffer | string)[]): Buffer {
  return pieces.reduce((hmac, piece) => hmac.update(piece), createHmac('sha256', key)).digest();
}

export function pathOf(hash: string): string {
  return `chunks/${hash.slice(0, 2)}/${hash}`;
}

export function digestsOf(content: Buffer): Buffer {
  const digestAt = (_: unknown, index: number): Buffer =>
    sha256(content.subarray(index * FRAME_BYTES, (index + 1) * FRAME_BYTES));
  return Buffer.concat(Array.from({ length: frameCount(content.length) }, digestAt));
}

/** Where a chunk's blocks belong, and the place of each run's first block in the chunk. */
export function runsOf({ first, chunk }: IndexEntry): (Run & { at: number })[] {
  const runs = [];
  let at = 0;
  for (const [index, count] of chunk?.runs.entries() ?? []) {
    if (index % 2 === 0) runs.push({ first, end: first + count, at });
    if (index % 2 === 0) at += count;
    first += count;
  }
  return runs;
}

export function contentBytesOf(entry: IndexEntry): number {
  return runsOf(entry).reduce((sum, { first, end }) => sum + end - first, 0) * BLOCK_BYTES;
}

/** The salt follows the compressed bytes, so that another release of LZ4 never reuses a nonce. */
export async function sealFile(content: Buffer, key: Buffer): Promise<Buffer> {
  const packed = await pack(content, compressOnPool);
  const salt = keyedHash(key, packed.frames.map(({ length }) => length).join(), ...packed.frames);
  return Buffer.concat([...sealFrames(packed, SEALED_NAME, key, salt)]);
}

export function openHeader(start: Buffer, name: string, key: string): Header {
  if (readPreamble(start, name).contentBytes > MAX_FILE_BYTES) throw tampered(name);
  return new Header(start, name, Buffer.from(key, 'hex'), SEALED_NAME);
}

export function openDescriptor(file: Buffer, name: string, key: string): Descriptor {
  if (readPreamble(file, name).keyId !== keyIdOf(Buffer.from(key, 'hex'))) {
    throw new CloudfsError('denied', `The key after the "#" is not that of ${name}. Use all that \`publish\` printed.`);
  }
  const content = openHeader(file, name, key).openWhole(file);
  if (sha256(content).toString('hex') !== key) throw tampered(name);
  return parseJson(descriptorSchema, content, `The descriptor ${name}`);
}

function isSound(entry: IndexEntry): boolean {
  if (!entry.chunk) return entry.first < entry.end;
  const bytes = contentBytesOf(entry);
  const digestBytes = Buffer.byteLength(entry.chunk.digests, 'base64');
  const fits = bytes <= CHUNK_BLOCKS * BLOCK_BYTES && digestBytes === frameCount(bytes) * DIGEST_BYTES;
  return fits && runsOf(entry).at(-1)?.end === entry.end;
}

export function openIndex(file: Buffer, { hash, key, first, end }: IndexEntry): IndexEntry[] {
  const name = pathOf(hash);
  if (sha256(file).toString('hex') !== hash) throw tampered(name);
  const isInPlace = (entry: IndexEntry, index: number, entries: IndexEntry[]): boolean =>
    isSound(entry) && entry.first >= (entries[index - 1]?.end ?? first) && entry.end <= end;
  const schema = z
    .array(entrySchema)
    .max(INDEX_ENTRIES)
    .refine((entries) => entries.every(isInPlace));
  return parseJson(schema, openHeader(file, name, key).openWhole(file), `The index ${name}`);
}
