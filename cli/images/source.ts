import { mkdtemp, open, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { CloudfsError, messageOf } from '../../node/api/errors.ts';
import { UsageError } from '../errors.ts';
import { openInput } from '../input.ts';
import { withElapsedTime } from '../waiting.ts';
import { formatOfHeader, isVhdFooter, SECTOR_BYTES } from './formats.ts';
import { inPieces, PIECE_BYTES, writeSparse, type Piece, type Range } from './pieces.ts';
import { convert, dataRanges, inspect, requireQemuImg, type Image } from './qemu-img.ts';

/** Below this, reading a file's holes is as quick as looking for them. */
const WORTH_MAPPING_BYTES = 64 * 2 ** 20;

/** A disk's bytes, in ascending pieces. What lies between them is zero. */
export interface Source {
  /** Unknown for a pipe, whose last piece ends where the disk does. */
  size?: number;
  pieces: AsyncIterable<Piece>;
}

async function readRange(path: string, { offset, length }: Range): Promise<Buffer> {
  const file = await open(path);
  try {
    const data = Buffer.allocUnsafe(length);
    for (let done = 0; done < length;) {
      const { bytesRead } = await file.read(data, done, length - done, offset + done);
      if (bytesRead === 0) throw new CloudfsError('failed', `${path} shrank while it was read. Import it again.`);
      done += bytesRead;
    }
    return data;
  } finally {
    await file.close();
  }
}

/** The last piece is at least a sector long, unless the whole stream is shorter. */
async function* piecesOfStream(input: AsyncIterable<Buffer>): AsyncGenerator<Piece, undefined> {
  let offset = 0;
  let chunks: Buffer[] = [];
  let bytes = 0;
  for await (const chunk of input) {
    chunks.push(chunk);
    bytes += chunk.length;
    while (bytes >= PIECE_BYTES + SECTOR_BYTES) {
      const held = Buffer.concat(chunks);
      yield { offset, data: held.subarray(0, PIECE_BYTES) };
      chunks = [held.subarray(PIECE_BYTES)];
      offset += PIECE_BYTES;
      bytes -= PIECE_BYTES;
    }
  }
  yield { offset, data: Buffer.concat(chunks) };
}

async function* startingWith(first: Piece, rest: AsyncIterable<Piece>): AsyncIterable<Piece> {
  yield first;
  yield* rest;
}

/** A pipe shows that it held a fixed VHD only at its end. */
async function* withoutVhdFooter(pieces: AsyncIterable<Piece>): AsyncIterable<Piece> {
  let last: Piece | undefined;
  for await (const piece of pieces) {
    if (last) yield last;
    last = piece;
  }
  if (!last) return;
  const { offset, data } = last;
  yield isVhdFooter(data.subarray(-SECTOR_BYTES)) ? { offset, data: data.subarray(0, -SECTOR_BYTES) } : last;
}

/** Opens images for import. Whoever makes it removes `scratch` afterwards. */
export class SourceOpener {
  scratch: string | undefined;

  constructor(
    private readonly raw: boolean,
    private readonly signal: AbortSignal,
  ) {}

  async open(path: string): Promise<Source> {
    if (path === '-') return this.#fromStream(path);
    const status = await stat(path).catch((error: unknown) => {
      throw new CloudfsError('not-found', `Cannot read the image: ${messageOf(error)}. Check its path.`);
    });
    if (status.isDirectory()) throw new UsageError(`${path} is a directory. Name a disk image.`);
    if (!status.isFile()) return this.#fromStream(path);
    if (this.raw) return this.#fromRawFile(path);
    const length = Math.min(status.size, 4 * SECTOR_BYTES);
    const format = formatOfHeader(await readRange(path, { offset: 0, length }));
    if (format !== 'raw') return this.#converted({ path, format });
    const end = await readRange(path, { offset: status.size - length, length });
    return this.#fromRawFile(path, isVhdFooter(end.subarray(-SECTOR_BYTES)) ? SECTOR_BYTES : 0);
  }

  async #fromRawFile(path: string, footerBytes = 0): Promise<Source> {
    const status = await stat(path);
    const size = status.size - footerBytes;
    const whole = [{ offset: 0, length: size }];
    const isSparse = size - status.blocks * SECTOR_BYTES > WORTH_MAPPING_BYTES;
    // Without qemu-img the holes are read too, which only takes longer.
    const ranges = isSparse ? await dataRanges(path, this.signal).catch(() => whole) : whole;
    async function* pieces(): AsyncIterable<Piece> {
      for await (const { offset, length } of inPieces(ranges)) {
        if (offset >= size) return;
        yield { offset, data: await readRange(path, { offset, length: Math.min(length, size - offset) }) };
      }
    }
    return { size, pieces: pieces() };
  }

  async #fromStream(input: string): Promise<Source> {
    const rest = piecesOfStream(openInput(input, this.signal));
    const first = (await rest.next()).value ?? { offset: 0, data: Buffer.alloc(0) };
    const pieces = startingWith(first, rest);
    if (this.raw) return { pieces };
    const format = formatOfHeader(first.data);
    if (format === 'raw') return { pieces: withoutVhdFooter(pieces) };

    // qemu-img has to seek.
    await requireQemuImg(this.signal);
    const path = await this.#scratchPath('piped');
    const file = await open(path, 'wx');
    await withElapsedTime('Reading', writeSparse(file, pieces)).finally(() => file.close());
    return this.#converted({ path, format });
  }

  async #converted(image: Image): Promise<Source> {
    await inspect(image, this.signal);
    const path = await this.#scratchPath('raw');
    await withElapsedTime('Converting', convert(image, { path, format: 'raw' }, this.signal));
    return this.#fromRawFile(path);
  }

  /** Not under /tmp by default, which is often in memory. */
  async #scratchPath(name: string): Promise<string> {
    this.scratch ??= await mkdtemp(join(process.env.TMPDIR || '/var/tmp', 'cloudfs-import-'));
    return join(this.scratch, name);
  }
}
