import { CloudfsError, messageOf } from '../../node/api/errors.ts';
import type { StoredDisk } from '../../node/api/tier.ts';
import { formatSize } from '../../node/api/units.ts';
import { nameFrom, REPLICAS_FLAG } from '../arguments.ts';
import { connect, listingCommand, type ListingFlags } from '../definition.ts';
import { diskLabel, formatTime, note, print, printJson, printTable } from '../output.ts';
import { waitUntilDone, withElapsedTime } from '../waiting.ts';

function rowOf(disk: StoredDisk): string[] {
  if ('fault' in disk) return [disk.id, '-', '-', '-', disk.fault];
  const size = disk.kind === 'files' ? 'files' : formatSize(disk.size);
  return [disk.id, disk.name ?? '-', size, formatTime(disk.time), disk.snapshots.join(', ')];
}

export const restore = listingCommand(
  'restore [DISK]',
  'Make a new disk, with its snapshots, from the object store alone. Prints its ID. Without DISK, lists what is there.',
  'restore',
  'restore vm1 --name vm1-restored',
)
  .option('--name <NAME>', 'a name for the disk (default: the stored one, if that is free)', nameFrom)
  .option(...REPLICAS_FLAG)
  .action(async (source: string | undefined, flags: ListingFlags & { name?: string; replicas: number }) => {
    const connection = await connect(flags);
    const patiently = { timeoutMs: Infinity };
    if (source === undefined) {
      const disks = await connection.call('stored', {}, patiently);
      if (flags.json) printJson(disks);
      else if (disks.length === 0) note('The store has no disks. Check store.url, if it should.');
      else printTable([['ID', 'NAME', 'SIZE', 'VERSION OF', 'SNAPSHOTS'], ...disks.map(rowOf)]);
      return;
    }
    const input = { disk: source, name: flags.name, replicas: flags.replicas };
    const made = await withElapsedTime('Reading the maps', connection.call('restore', input, patiently));
    try {
      await waitUntilDone(connection, { disk: made.disk, storedTo: 0 });
      await waitUntilDone(connection, { disk: made.disk });
    } catch (cause) {
      const state = `Disk ${made.disk} has been made, and the cluster goes on trying to finish it.`;
      throw new CloudfsError('unavailable', `${messageOf(cause)} ${state}`, { cause });
    }
    note(`Restored ${made.source} as disk ${diskLabel(made)}.`);
    print(made.disk);
  });
