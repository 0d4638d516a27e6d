import { join } from 'node:path';
import { Headroom } from '../platform/headroom.ts';
import { LevelDatabase } from '../platform/database/level-database.ts';
import { loadPageCacheCalls } from '../platform/page-cache.ts';
import { limitsFor } from '../platform/limits.ts';
import { SystemClock } from '../platform/system-clock.ts';
import { SystemFiles } from '../platform/system-files.ts';
import { SystemFormat } from '../platform/system-format.ts';
import { systemRandom as random } from '../platform/system-random.ts';
import { type NodeOptions, StorageNode } from './storage-node.ts';

const RESTORE_BALLAST_MS = 30_000;

/** Opens a node on this machine's clock and file system, in `disks`, `level` and `reserve` of its directory. */
export async function openStorageNode(options: NodeOptions, mapBytes?: number): Promise<StorageNode> {
  const { directory, logger } = options;
  const headroom = new Headroom(directory);
  const files = new SystemFiles(headroom, await loadPageCacheCalls());
  const database = await LevelDatabase.open(join(directory, 'level'), headroom, logger);
  await headroom.restore();
  const restoring = setInterval(() => void headroom.restore(), RESTORE_BALLAST_MS).unref();
  const close = async (): Promise<void> => {
    clearInterval(restoring);
    files.close();
    await database.close();
  };
  try {
    const format = await SystemFormat.open(directory, files);
    return await StorageNode.open(
      { clock: new SystemClock(), files, database, format, random, limits: limitsFor(mapBytes), close },
      options,
    );
  } catch (error) {
    await close();
    throw error;
  }
}
