// What `import` and `newfs --from` share.
import type * as z from 'zod';
import type { ClusterProcedures } from '../node/api/cluster-procedures.ts';
import { CloudfsError, messageOf } from '../node/api/errors.ts';
import type { DiskId } from '../node/api/ids.ts';
import type { Connection } from './connection.ts';
import { sentence } from './errors.ts';
import { hostLabel, note } from './output.ts';

export type NewDisk = z.input<ClusterProcedures['newdisk']['input']>;

/** Spares a long import that could not have its name in the end. */
export async function requireFreeName({ call }: Connection, name: string | undefined): Promise<void> {
  if (name !== undefined) await call('checkName', { name });
}

/**
 * Makes a disk, and removes it again unless `fill` succeeds, which says what it wrote. The name comes last, so that
 * even after kill -9 it never stands for half an import.
 */
export async function makeFilled(
  { call }: Connection,
  { name, ...nameless }: NewDisk,
  signal: AbortSignal,
  fill: (disk: DiskId) => Promise<string>,
): Promise<DiskId> {
  const { disk, hosts } = await call('newdisk', nameless);
  try {
    const written = await fill(disk);
    if (name !== undefined) await call('rename', { disk, name });
    note(`Imported ${written} to ${hosts.map(hostLabel).join(', ')}.`);
    return disk;
  } catch (error) {
    const noun = nameless.kind === 'files' ? 'volume' : 'disk';
    const outcome = await call('rm', { disk }).then(
      () => `No ${noun} was made.`,
      () => `An unfinished ${noun} is left. Remove it with \`cloudfs rm ${disk}\`.`,
    );
    throw new CloudfsError('failed', `${sentence(messageOf(signal.aborted ? signal.reason : error))} ${outcome}`);
  }
}
