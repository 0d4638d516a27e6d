import { createHash } from 'node:crypto';
import { crc32 } from '@node-rs/crc32';
import { compress, uncompressSync } from 'lz4-napi';
import pLimit from 'p-limit';
import type { CloudfsError } from '../../api/errors.ts';
import { BASE_FORMAT, damaged, FORMAT, newerFormat } from '../format.ts';
import { decrypt, deriveKey, encrypt, TAG_BYTES } from './cipher.ts';
import type { ByteRange } from './store.ts';

/*
 * A sealed object, little-endian:
 *    0  u32  CRC-32 of bytes 4 to 56, which tells damage from a newer format or an unknown key
 *    4  u32  format version
 *    8  u64  length of the content
 *   16  8    ID of the data key
 *   24  32   salt
 *   56  u32  for each frame, its stored length
 *       16   tag over all of the above
 *            the frames
 *
 * A frame is 64 KiB of content, or the rest: as an LZ4 block after its u32 length if that is shorter, and else as it is;
 * then AES-256-GCM. The key comes from the data key, the salt and the object's name. The header takes nonce 0, frame N
 * takes N + 1, and each frame authenticates the first 56 bytes. So a frame fits only its own place in its own object.
 */
export const FRAME_BYTES = 64 * 1024;
export const SALT_BYTES = 32;
const PREAMBLE_BYTES = 56;

/** Gives what lz4-napi's `compress` gives, or the frame. The simulation passes one that leaves the thread pool alone. */
export type Compress = (frame: Buffer) => Promise<Buffer>;

/** The log's syncs share the pool's four threads, and must never queue behind frames. */
const poolThreads = pLimit(2);
export const compressOnPool: Compress = (frame) =>
  looksRandom(frame) ? Promise.resolve(frame) : poolThreads(() => compress(frame));

const seenAt = new Int32Array(256);

/** Trying LZ4 costs twice what the cipher does. Of 64 random bytes about 57 differ; of text or code, far fewer. */
function looksRandom(frame: Buffer): boolean {
  seenAt.fill(-1);
  // A log of random blocks still has a header between them.
  let tolerated = Math.floor(frame.length / 2048 / 8);
  for (let start = 0; start + 64 <= frame.length; start += 2048) {
    let different = 0;
    for (let at = start; at < start + 64; at++) {
      const byte = frame[at] ?? 0;
      if (seenAt[byte] !== start) different++;
      seenAt[byte] = start;
    }
    if (different < 44 && tolerated-- === 0) return false;
  }
  return true;
}

/** Content that is compressed, and not yet encrypted. */
interface Packed {
  contentBytes: number;
  frames: Buffer[];
}

export function frameCount(contentBytes: number): number {
  return Math.ceil(contentBytes / FRAME_BYTES);
}

export function headerBytes(contentBytes: number): number {
  return PREAMBLE_BYTES + 4 * frameCount(contentBytes) + TAG_BYTES;
}

export function sealedBytes({ contentBytes, frames }: Packed): number {
  return frames.reduce((sum, { length }) => sum + length + TAG_BYTES, headerBytes(contentBytes));
}

export function keyIdOf(dataKey: Buffer): string {
  return createHash('sha256').update('cloudfs key ID').update(dataKey).digest('hex').slice(0, 16);
}

export async function pack(content: Buffer, compress: Compress): Promise<Packed> {
  const frames = Array.from({ length: frameCount(content.length) }, async (_, index) => {
    const frame = content.subarray(index * FRAME_BYTES, (index + 1) * FRAME_BYTES);
    const compressed = await compress(frame);
    return compressed.length < frame.length ? compressed : frame;
  });
  return { contentBytes: content.length, frames: await Promise.all(frames) };
}

/** Yields the object in pieces, so that a caller can pause. No salt may serve twice for different frames. */
export function* sealFrames(packed: Packed, name: string, dataKey: Buffer, salt: Buffer): Generator<Buffer> {
  const header = Buffer.alloc(headerBytes(packed.contentBytes) - TAG_BYTES);
  const preamble = header.subarray(0, PREAMBLE_BYTES);
  header.writeUInt32LE(BASE_FORMAT, 4);
  header.writeUIntLE(packed.contentBytes, 8, 6);
  header.write(keyIdOf(dataKey), 16, 'hex');
  salt.copy(header, 24);
  header.writeUInt32LE(crc32(preamble.subarray(4)), 0);
  packed.frames.forEach((frame, index) => header.writeUInt32LE(frame.length + TAG_BYTES, PREAMBLE_BYTES + 4 * index));
  const key = deriveKey(dataKey, salt, `object ${name}`);
  yield Buffer.concat([header, ...encrypt(key, 0, Buffer.alloc(0), header)]);
  for (const [index, frame] of packed.frames.entries()) yield* encrypt(key, index + 1, frame, preamble);
}

export function tampered(name: string): CloudfsError {
  return damaged(`The object ${name} fails its check: it was changed, cut short, or swapped for another.`);
}

/** What the start of an object claims, before any key has vouched for it. */
export function readPreamble(bytes: Buffer, name: string): { keyId: string; contentBytes: number } {
  if (bytes.length < PREAMBLE_BYTES || crc32(bytes.subarray(4, PREAMBLE_BYTES)) !== bytes.readUInt32LE(0)) {
    throw tampered(name);
  }
  if (bytes.readUInt32LE(4) > FORMAT) throw newerFormat(`The object ${name}`, bytes.readUInt32LE(4));
  return { keyId: bytes.toString('hex', 16, 24), contentBytes: bytes.readUIntLE(8, 6) };
}

/** An object's verified header, which finds and opens its frames. */
export class Header {
  readonly contentBytes: number;
  readonly #key: Buffer;
  readonly #preamble: Buffer;
  /** Where each frame starts in the object, and where the last ends. */
  readonly #starts: Float64Array;

  /** `bytes` is the start of the object, and at least its header. */
  constructor(
    bytes: Buffer,
    private readonly name: string,
    dataKey: Buffer,
    sealedAs = name,
  ) {
    this.contentBytes = readPreamble(bytes, name).contentBytes;
    const end = headerBytes(this.contentBytes);
    this.#preamble = Buffer.alloc(PREAMBLE_BYTES, bytes);
    this.#key = deriveKey(dataKey, this.#preamble.subarray(24), `object ${sealedAs}`);
    const tagAt = end - TAG_BYTES;
    if (!decrypt(this.#key, 0, bytes.subarray(tagAt, end), bytes.subarray(0, tagAt))) throw tampered(name);
    this.#starts = new Float64Array(frameCount(this.contentBytes) + 1).fill(end);
    for (let index = 1; index < this.#starts.length; index++) {
      // A publisher holds the key and may be anybody, and a read makes room for these lengths.
      const length = bytes.readUInt32LE(PREAMBLE_BYTES + 4 * (index - 1));
      if (length <= TAG_BYTES || length > FRAME_BYTES + TAG_BYTES) throw tampered(name);
      this.#starts[index] = this.#start(index - 1) + length;
    }
  }

  get memoryBytes(): number {
    return 512 + this.#starts.byteLength;
  }

  /** Where `count` frames from `first` lie in the object. */
  locate(first: number, count: number): ByteRange {
    return { offset: this.#start(first), length: this.#start(first + count) - this.#start(first) };
  }

  /** The content of each frame, from the bytes that `locate` named. */
  open(first: number, count: number, stored: Buffer): Buffer[] {
    return Array.from({ length: count }, (_, nth) => {
      const { offset, length } = this.locate(first + nth, 1);
      const start = offset - this.#start(first);
      return this.#openFrame(first + nth, stored.subarray(start, start + length));
    });
  }

  /** All the content, from the whole object. */
  openWhole(object: Buffer): Buffer {
    const count = frameCount(this.contentBytes);
    if (object.length !== this.#start(count)) throw tampered(this.name);
    return Buffer.concat(this.open(0, count, object.subarray(this.#start(0))));
  }

  /** As `openWhole`, with zeros for the frames that fail their check. `gaps` are their places in the content. */
  salvage(object: Buffer): { content: Buffer; gaps: ByteRange[] } {
    const content = Buffer.alloc(this.contentBytes);
    const gaps: ByteRange[] = [];
    for (let index = 0; index < frameCount(this.contentBytes); index++) {
      try {
        this.open(index, 1, object.subarray(this.#start(index)))[0]?.copy(content, index * FRAME_BYTES);
      } catch {
        gaps.push({ offset: index * FRAME_BYTES, length: FRAME_BYTES });
      }
    }
    return { content, gaps };
  }

  #openFrame(index: number, sealed: Buffer): Buffer {
    const expectedBytes = Math.min(FRAME_BYTES, this.contentBytes - index * FRAME_BYTES);
    const frame = decrypt(this.#key, index + 1, sealed, this.#preamble);
    if (frame?.length === expectedBytes) return frame;
    try {
      // LZ4 allocates whatever length the frame claims.
      const content = frame?.readUInt32LE(0) === expectedBytes ? uncompressSync(frame) : undefined;
      if (content?.length === expectedBytes) return content;
    } catch {
      // Not LZ4.
    }
    throw tampered(this.name);
  }

  #start(index: number): number {
    const start = this.#starts[index];
    if (start === undefined) throw new RangeError(`${this.name} has no frame ${index}.`);
    return start;
  }
}
