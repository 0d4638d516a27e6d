import { expect, test } from 'vitest';
import { needs, output, startCluster, waitFor } from '../helpers/cluster.ts';
import { fio, storedBytes } from '../helpers/usage.ts';

const MIB = 2 ** 20;
const SIZE = 48 * MIB;

test('ten overwrites of a disk leave it within its bound, and a trim or a removal frees the rest', async (context) => {
  needs(context, 'fio', 'fio');
  needs(context, 'qemu-io', 'qemu-utils');
  const { hosts } = await startCluster(3, { env: { CLOUDFS_HISTORY_KEEP: '1s' } });
  const [host] = hosts;
  const allWithin = (bytes) =>
    waitFor(async () => (await Promise.all(hosts.map(storedBytes))).every((stored) => stored < bytes));
  const disk = await host.cli('newdisk', '3', '--size', `${SIZE}`);
  for (const each of hosts) expect(await storedBytes(each)).toBeLessThan(MIB);

  await fio(
    host,
    disk,
    '--rw=randwrite',
    '--bs=16k',
    '--iodepth=16',
    `--size=${SIZE}`,
    `--io_size=${10 * SIZE}`,
    '--verify=crc32c',
    '--verify_state_save=0',
    '--serialize_overlap=1',
  );
  await allWithin(1.3 * SIZE + 16 * MIB);
  await output(['qemu-io', '-f', 'raw', '-c', `discard 0 ${SIZE}`, host.nbdUrl(disk)]);
  await allWithin(16 * MIB);
  await host.cli('rm', disk, '--yes');
  await allWithin(MIB);
});
