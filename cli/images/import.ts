import { rm } from 'node:fs/promises';
import { MAX_DISK_BYTES } from '../../node/api/disk.ts';
import { CloudfsError, messageOf } from '../../node/api/errors.ts';
import type { DiskId } from '../../node/api/ids.ts';
import { overlapped } from '../../node/api/overlapped.ts';
import { formatSize } from '../../node/api/units.ts';
import type { Connection } from '../connection.ts';
import { hostLabel, note, showProgress } from '../output.ts';
import { stopSignal } from '../signals.ts';
import { Blocks } from './blocks.ts';
import { SMALL_HOLE_BYTES, withoutZeros, type Piece } from './pieces.ts';
import { SourceOpener, type Source } from './source.ts';

export interface ImportOptions {
  name?: string;
  replicas: number;
  raw?: boolean;
  encrypt?: boolean;
}

function checkSize(size: number): void {
  if (size === 0) throw new CloudfsError('failed', 'The image is empty. Check where it came from.');
  if (size > MAX_DISK_BYTES) throw new CloudfsError('failed', 'The image is larger than 1 PiB, the most for a disk.');
}

/** A disk that is read from a pipe starts at one byte, and grows as the bytes come. Gives its final size. */
async function fill(connection: Connection, disk: DiskId, source: Source, signal: AbortSignal): Promise<number> {
  let size = source.size ?? 1;
  let end = 0;
  const grow = async (): Promise<void> => {
    if (end > size) ({ size } = await connection.call('resize', { disk, size: end }));
  };
  async function* data(): AsyncIterable<Piece> {
    for await (const piece of source.pieces) {
      signal.throwIfAborted();
      end = piece.offset + piece.data.length;
      for (const part of withoutZeros(piece, SMALL_HOLE_BYTES)) {
        await grow();
        yield part;
      }
      showProgress(`Importing: ${formatSize(end)}${source.size ? ` of ${formatSize(source.size)}` : ''}`);
    }
  }
  const blocks = new Blocks(connection, disk, signal);
  const written = overlapped(data(), (piece) => blocks.write(piece));
  while (!(await written.next()).done);
  checkSize(source.size ?? end);
  await grow();
  return size;
}

/** The name comes last, so that even after kill -9 it never stands for half an image. */
async function makeDisk(
  connection: Connection,
  source: Source,
  options: ImportOptions,
  signal: AbortSignal,
): Promise<DiskId> {
  const { call } = connection;
  checkSize(source.size ?? 1);
  const { disk, hosts } = await call('newdisk', {
    replicas: options.replicas,
    size: source.size ?? 1,
    encrypt: options.encrypt,
  });
  try {
    const size = await fill(connection, disk, source, signal);
    if (options.name !== undefined) await call('rename', { disk, name: options.name });
    note(`Imported ${formatSize(size)} to ${hosts.map(hostLabel).join(', ')}.`);
    return disk;
  } catch (error) {
    const outcome = await call('rm', { disk }).then(
      () => 'No disk was made.',
      () => `An unfinished disk is left. Remove it with \`cloudfs rm ${disk}\`.`,
    );
    throw new CloudfsError('failed', `${messageOf(signal.aborted ? signal.reason : error)} ${outcome}`);
  }
}

export async function importImage(connection: Connection, path: string, options: ImportOptions): Promise<DiskId> {
  const { name, raw = false } = options;
  if (name !== undefined && (await connection.call('exports', {})).some((disk) => disk.name === name)) {
    throw new CloudfsError('conflict', `A disk is already named ${name}. Choose another --name.`);
  }
  const signal = stopSignal();
  const opener = new SourceOpener(raw, signal);
  try {
    const source = await opener.open(path);
    if (options.encrypt && opener.scratch)
      note(`A plain copy lies in ${opener.scratch} meanwhile, and is deleted but not wiped. TMPDIR sets the place.`);
    return await makeDisk(connection, source, options, signal);
  } finally {
    if (opener.scratch) await rm(opener.scratch, { recursive: true, force: true });
  }
}
