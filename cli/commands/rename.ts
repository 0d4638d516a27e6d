import { nameFrom } from '../arguments.ts';
import { clusterCommand, connect, type ClusterFlags } from '../definition.ts';
import { note, shortId } from '../output.ts';

export const rename = clusterCommand('rename <DISK> <NAME>', 'Give a disk a new name.', 'rename vm1 web1').action(
  async (disk: string, text: string, flags: ClusterFlags) => {
    const name = nameFrom(text);
    const { call } = await connect(flags);
    const renamed = await call('rename', { disk, name });
    note(`Disk ${shortId(renamed.disk)} is now named ${name}.`);
  },
);
