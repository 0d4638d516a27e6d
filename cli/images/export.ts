import { randomBytes } from 'node:crypto';
import { type Point, requireKind } from '../../node/api/disk.ts';
import { CloudfsError, codeOf, messageOf } from '../../node/api/errors.ts';
import { overlapped } from '../../node/api/overlapped.ts';
import { formatSize } from '../../node/api/units.ts';
import type { YesFlag } from '../confirm.ts';
import type { Connection } from '../connection.ts';
import { note, showProgress } from '../output.ts';
import { stopSignal } from '../signals.ts';
import { Blocks } from './blocks.ts';
import { formatOfName, type Format } from './formats.ts';
import { inPieces } from './pieces.ts';
import { requireQemuImg } from './qemu-img.ts';
import { openTarget } from './target.ts';

export interface ExportOptions extends YesFlag {
  format?: Format;
}

interface HeldVersion {
  rev: string;
  point: Point;
  release: () => Promise<unknown>;
}

/** A snapshot keeps the version from being collected during a long export of a busy disk. */
export async function holdVersion({ call }: Connection, rev: string, purpose: string): Promise<HeldVersion> {
  const { disk, point: fixed } = await call('resolve', { rev });
  const name = `${purpose}-${randomBytes(4).toString('hex')}`;
  const release = (): Promise<unknown> =>
    call('snapshot', { disk, name, delete: true }).catch(() =>
      note(`A snapshot is left. Delete it with \`cloudfs snapshot ${disk} ${name} --delete\`.`),
    );
  try {
    const point = await call('snapshot', { disk: fixed ? `${disk}@${fixed.version}` : disk, name });
    return { rev: `${disk}@${name}`, point, release };
  } catch (error) {
    // A copy, a full host and a disk with no majority take no snapshot, and they are when an export is most wanted.
    if (!fixed) note(`${messageOf(error)} Taking the latest version that can be reached.`);
    const point = fixed ?? (await call('diff', { from: disk, to: disk })).to;
    return { rev: `${disk}@${point.version}`, point, release: () => Promise.resolve() };
  }
}

export async function exportImage(
  connection: Connection,
  rev: string,
  path: string,
  options: ExportOptions,
): Promise<void> {
  requireKind('disk', await connection.call('resolve', { rev }));
  const format = options.format ?? formatOfName(path);
  const target = await openTarget({ path, format }, options);
  const signal = stopSignal();
  if (format !== 'raw') await requireQemuImg(signal);
  const held = await holdVersion(connection, rev, 'export');
  const { size, version } = held.point;
  const blocks = new Blocks(connection, held.rev, signal);
  const pieces = overlapped(inPieces(blocks.dataRanges(size)), (range) => {
    showProgress(`Exporting: ${formatSize(range.offset)} of ${formatSize(size)}`);
    return blocks.read(range);
  });
  try {
    await target(pieces, size, signal);
  } catch (error) {
    signal.throwIfAborted();
    if (error instanceof CloudfsError || codeOf(error) === undefined) throw error;
    throw new CloudfsError('failed', `Cannot write ${path}: ${messageOf(error)}. Mend that, or export elsewhere.`);
  } finally {
    await held.release();
  }
  note(`Exported version ${version} (${formatSize(size)}).`);
}
