import { createWriteStream, type Stats } from 'node:fs';
import { chmod, mkdtemp, open, realpath, rename, rm, stat } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { codeOf } from '../../node/api/errors.ts';
import { syncDirectory } from '../../node/api/small-file.ts';
import { confirm, type YesFlag } from '../confirm.ts';
import { UsageError } from '../errors.ts';
import { withElapsedTime } from '../waiting.ts';
import { writeSparse, ZEROS, type Piece } from './pieces.ts';
import { convert, type Image } from './qemu-img.ts';

/** Takes a disk of `size` bytes, in ascending pieces with zeros between them. */
export type Target = (pieces: AsyncIterable<Piece>, size: number, signal: AbortSignal) => Promise<void>;

function* zeros(length: number): Iterable<Buffer> {
  for (let left = length; left > 0; left -= ZEROS.length) yield ZEROS.subarray(0, Math.min(left, ZEROS.length));
}

async function* everyByte(pieces: AsyncIterable<Piece>, size: number): AsyncIterable<Buffer> {
  let end = 0;
  for await (const { offset, data } of pieces) {
    yield* zeros(offset - end);
    yield data;
    end = offset + data.length;
  }
  yield* zeros(size - end);
}

/** The image is made beside the file and then takes its place, so the file is either as it was or whole. */
function fileTarget({ path, format }: Image, replaced: Stats | undefined): Target {
  return async (pieces, size, signal) => {
    const scratch = await mkdtemp(join(dirname(path), `${basename(path).slice(0, 50)}.unfinished-`));
    try {
      const raw: Image = { path: join(scratch, 'raw'), format: 'raw' };
      const image = { path: join(scratch, format), format };
      const file = await open(raw.path, 'wx');
      try {
        await file.truncate(size);
        await writeSparse(file, pieces);
      } finally {
        await file.close();
      }
      if (format !== 'raw') await withElapsedTime('Converting', convert(raw, image, signal));
      const finished = await open(image.path);
      await finished.sync().finally(() => finished.close());
      if (replaced) await chmod(image.path, replaced.mode & 0o777);
      await rename(image.path, path);
      await syncDirectory(dirname(path));
    } finally {
      await rm(scratch, { recursive: true, force: true });
    }
  };
}

async function statIfPresent(path: string): Promise<Stats | undefined> {
  return stat(path).catch((error: unknown) => {
    if (codeOf(error) !== 'ENOENT') throw error;
    return undefined;
  });
}

export async function openTarget({ path, format }: Image, flags: YesFlag): Promise<Target> {
  const isOutput = path === '-' || path === '/dev/stdout';
  const status = isOutput ? undefined : await statIfPresent(path);
  if (status?.isDirectory() || path === '' || path.endsWith('/')) {
    throw new UsageError(`${JSON.stringify(path)} is no name for a file. Name the image to write.`);
  }
  if (status?.isFile()) return fileTarget({ path: await realpath(path), format }, status);
  if (!status && !isOutput) return fileTarget({ path, format }, undefined);

  if (format !== 'raw')
    throw new UsageError(`Only a raw image can go to a pipe or a device. Name a file for ${format}.`);
  if (isOutput && process.stdout.isTTY) throw new UsageError('Standard output is a terminal. Pipe it, or name a file.');
  const isDevice = status?.isBlockDevice() ?? false;
  if (isDevice) await confirm(`This overwrites the device ${path}.`, flags);
  return (pieces, size, signal) => {
    const output = isOutput ? process.stdout : createWriteStream(path, { flush: isDevice });
    return pipeline(everyByte(pieces, size), output, { signal });
  };
}
