import { randomBytes } from 'node:crypto';
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { needs } from '../helpers/needs.ts';
import { output, run } from '../helpers/processes.ts';
import { DISK_BYTES, MIB, startServer } from '../../unit/frontends/nbd/memory-server.ts';

test('nbdinfo lists the exports with their features', async (context) => {
  needs(context, 'nbdinfo', 'libnbd-bin');
  const { uri } = await startServer();
  const listing = JSON.parse(await output(['nbdinfo', '--list', '--json', uri('')]));
  expect(listing).toMatchObject({ protocol: 'newstyle-fixed', structured: true });
  expect(listing.exports).toMatchObject([
    {
      'export-name': 'disk',
      'export-size': DISK_BYTES,
      description: 'about disk',
      contexts: ['base:allocation'],
      is_read_only: false,
      can_cache: true,
      can_df: true,
      can_fast_zero: true,
      can_flush: true,
      can_fua: true,
      can_multi_conn: true,
      can_trim: true,
      can_zero: true,
      block_size_minimum: 1,
      block_size_preferred: 4096,
      block_size_maximum: 32 * MIB,
    },
    { 'export-name': 'huge', 'export-size': 2 ** 50 },
    { 'export-name': 'old', is_read_only: true, can_trim: false, can_zero: false },
  ]);
});

test('nbdcopy copies in and out over several connections, and nbdinfo finds the holes', async (context) => {
  needs(context, 'nbdcopy', 'libnbd-bin');
  const { uri, directory } = await startServer();
  const [source, copy] = [join(directory, 'source'), join(directory, 'copy')];
  const image = Buffer.alloc(DISK_BYTES);
  randomBytes(5 * MIB).copy(image, MIB);
  await writeFile(source, image);
  await output(['nbdcopy', '--connections=4', '--threads=4', '--flush', source, uri('disk')]);
  await output(['nbdcopy', uri('disk'), copy]);
  expect((await readFile(copy)).equals(image)).toBe(true);
  expect(JSON.parse(await output(['nbdinfo', '--map', '--json', uri('disk')]))).toMatchObject([
    { offset: 0, length: MIB, description: 'hole,zero' },
    { offset: MIB, length: 5 * MIB, description: 'data' },
    { offset: 6 * MIB, length: DISK_BYTES - 6 * MIB, description: 'hole,zero' },
  ]);
});

test('qemu-io writes, zeroes and discards', async (context) => {
  needs(context, 'qemu-io', 'qemu-utils');
  const { uri, disk } = await startServer();
  const commands = ['write -P 7 -f 3 9000', 'write -z -n 100 50', 'discard 4096 4096', 'flush', 'read -P 7 3 97'];
  await output(['qemu-io', '-f', 'raw', '-d', 'unmap', ...commands.flatMap((command) => ['-c', command]), uri('disk')]);
  expect([...disk.blocks.keys()]).toEqual([0, 2]);
  expect(disk.blocks.get(0)).toEqual(Buffer.alloc(4096, 7).fill(0, 0, 3).fill(0, 100, 150));
});

test('qemu-io shows why an export was refused', async (context) => {
  needs(context, 'qemu-io', 'qemu-utils');
  const { uri } = await startServer();
  expect(await run(['qemu-io', '-f', 'raw', '-c', 'read 0 1', uri('nope')])).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('There is no disk named nope.'),
  });
});
