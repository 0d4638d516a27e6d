import { FILE_VOLUME_BYTES } from '../../node/api/disk.ts';
import { nameFrom, replicaCountFrom } from '../arguments.ts';
import { clusterCommand, connect, type ClusterFlags } from '../definition.ts';
import { hostLabel, note, print } from '../output.ts';

export const newfs = clusterCommand(
  'newfs [N]',
  'Make a file volume with N replicas (default 3). Prints its ID. Every host serves it over NFS and 9P, where those are on.',
  'newfs 3 --name shared',
)
  .option('--name <NAME>', 'a name to use in place of the ID', nameFrom)
  .action(async (count: string | undefined, flags: ClusterFlags & { name?: string }) => {
    const replicas = replicaCountFrom(count ?? '3');
    const { call } = await connect(flags);
    const { disk, hosts } = await call('newdisk', {
      kind: 'files',
      replicas,
      size: FILE_VOLUME_BYTES,
      name: flags.name,
    });
    note(`Made a file volume on ${hosts.map(hostLabel).join(', ')}.`);
    print(disk);
  });
