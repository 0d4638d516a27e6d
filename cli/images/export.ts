import { requireKind } from '../../node/api/disk.ts';
import { CloudfsError, codeOf } from '../../node/api/errors.ts';
import { formatSize } from '../../node/api/units.ts';
import type { YesFlag } from '../confirm.ts';
import type { Connection } from '../connection.ts';
import { note, showProgress } from '../output.ts';
import { stopSignal } from '../signals.ts';
import { formatOfName, type Format } from './formats.ts';
import { holdVersion, readVersion } from './held-version.ts';
import { requireQemuImg } from './qemu-img.ts';
import { cannotWrite, openTarget } from './target.ts';

export interface ExportOptions extends YesFlag {
  format?: Format;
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
  const pieces = readVersion(connection, held, signal, ({ offset }) =>
    showProgress(`Exporting: ${formatSize(offset)} of ${formatSize(size)}`),
  );
  try {
    await target(pieces, size, signal);
  } catch (error) {
    signal.throwIfAborted();
    if (error instanceof CloudfsError || codeOf(error) === undefined) throw error;
    throw cannotWrite(path, error);
  } finally {
    await held.release();
  }
  note(`Exported version ${version} (${formatSize(size)}).`);
}
