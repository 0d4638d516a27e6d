import { requireKind } from './api/disk.ts';
import { CloudfsError } from './api/errors.ts';
import type { ClusterExports } from './exports.ts';
import type { FileSystem, FileVolumes } from './files/file-system.ts';
import type { StorageNode } from './storage-node.ts';

const ID_BYTES = 20;

/** Finds file volumes as `exports` finds disks. */
export class ClusterVolumes implements FileVolumes {
  constructor(
    private readonly exports: ClusterExports,
    private readonly storage: StorageNode,
  ) {}

  async open(name: string): Promise<FileSystem> {
    const found = await this.exports.resolve(name, false);
    requireKind('files', found);
    const hosts = found.hosts.map(({ host }) => host);
    return this.storage.mount(found.disk, hosts, found.point);
  }

  async reopen(key: Buffer): Promise<FileSystem> {
    const disk = key.toString('hex', 0, ID_BYTES);
    if (key.length === ID_BYTES) {
      const files = await this.open(disk);
      if (!files.readOnly) return files;
      // A mirror stood in for the volume, and may be behind what the client has seen.
      files.close();
      throw new CloudfsError('unavailable', `Only a copy of volume ${disk} can be reached. See \`cloudfs status\`.`);
    }
    if (key.length === 2 * ID_BYTES) return this.open(`${disk}@${key.toString('hex', ID_BYTES)}`);
    throw new CloudfsError('not-found', 'That names no volume.');
  }

  async list(): Promise<string[]> {
    return (await this.exports.list('files')).map(({ name }) => name);
  }
}
