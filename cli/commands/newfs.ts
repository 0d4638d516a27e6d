import { FILE_VOLUME_BYTES } from '../../node/api/disk.ts';
import { nameFrom, replicaCountFrom } from '../arguments.ts';
import { clusterCommand, connect, type ClusterFlags } from '../definition.ts';
import { hostLabel, note, print } from '../output.ts';

export const newfs = clusterCommand(
  'newfs [N]',
  'Make a file volume with N replicas (default 3). Prints its ID. Every host serves it over NFS and 9P, where those are on.',
  'newfs 3 --name shared',
  'newfs --name rootfs --from rootfs.tar',
)
  .option('--name <NAME>', 'a name to use in place of the ID', nameFrom)
  .option('--from <TAR-OR-DIR>', 'fill it from a directory or a tar archive, or - for a pipe')
  .action(async (count: string | undefined, flags: ClusterFlags & { name?: string; from?: string }) => {
    const replicas = replicaCountFrom(count ?? '3');
    const connection = await connect(flags);
    if (flags.from !== undefined) {
      const { importTree } = await import('../trees/import.ts');
      return print(await importTree(connection, flags.from, replicas, flags.name));
    }
    const { disk, hosts } = await connection.call('newdisk', {
      kind: 'files',
      replicas,
      size: FILE_VOLUME_BYTES,
      name: flags.name,
    });
    note(`Made a file volume on ${hosts.map(hostLabel).join(', ')}.`);
    print(disk);
  });
