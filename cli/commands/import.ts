import { ENCRYPT_FLAG, NAME_FLAG, REPLICAS_FLAG } from '../arguments.ts';
import { clusterCommand, connect, type ClusterFlags } from '../definition.ts';
import type { ImportOptions } from '../images/import.ts';
import { print } from '../output.ts';

export const importCommand = clusterCommand(
  'import <FILE>',
  'Make a disk from an image. Prints its ID. FILE is raw, or - for a pipe; qcow2, VMDK, VHD, VHDX and VDI need qemu-img.',
  'import debian.qcow2 --name base',
  'import - --name vm1 < /dev/vg0/vm1',
)
  .option(...NAME_FLAG)
  .option(...REPLICAS_FLAG)
  .option('--raw', 'take the bytes as they are, whatever they look like')
  .option(...ENCRYPT_FLAG)
  .action(async (file: string, flags: ClusterFlags & ImportOptions) => {
    const [connection, { importImage }] = await Promise.all([connect(flags), import('../images/import.ts')]);
    print(await importImage(connection, file, flags));
  });
