import { once } from 'node:events';
import { stat } from 'node:fs/promises';
import { createServer } from 'node:net';
import { CloudfsError, codeOf } from '../../node/api/errors.ts';

/**
 * Keeps a second replicator out of a data directory, and returns the release. The lock is an abstract socket
 * named after the directory's inode: it needs no free space, and ends with the process. Only Linux has those.
 */
export async function lockDirectory(directory: string): Promise<() => void> {
  if (process.platform !== 'linux') return () => undefined;
  const { dev, ino } = await stat(directory, { bigint: true });
  const server = createServer((socket) => socket.destroy()).unref();
  try {
    await once(server.listen(`\0cloudfs-replicator-${dev}-${ino}`), 'listening');
  } catch (error) {
    if (codeOf(error) !== 'EADDRINUSE') throw error;
    throw new CloudfsError('conflict', `Another replicator is using ${directory}. Stop it, or choose another --data.`);
  }
  return () => void server.close();
}
