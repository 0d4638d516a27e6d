import { readFile, mkdir, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { DeleteObjectCommand } from '@aws-sdk/client-s3';
import { expect, test, vi } from 'vitest';
import { Command } from '../../../node/frontends/nbd/protocol.ts';
import { s3Bucket } from '../helpers/ceph.ts';
import { needs, output, startCluster, temporaryDirectory, waitFor } from '../helpers/cluster.ts';
import {
  fill,
  forEachMib,
  localMib,
  MiB,
  piece,
  primaryOf,
  restore,
  SMALL_CACHE,
  store,
  tierOf,
  verify,
} from './helpers.ts';

vi.setConfig({ testTimeout: 240_000 });

test('after every host is killed in mid-upload and erased, restore gives a clean file system', async (context) => {
  needs(context, 'mke2fs', 'e2fsprogs');
  const bucket = await s3Bucket(context);
  const env = { ...bucket.env, ...SMALL_CACHE };
  const directory = await temporaryDirectory();
  const [tree, image, exported] = ['tree', 'image', 'exported'].map((name) => join(directory, name));
  const FILE_MIB = 8;
  await mkdir(tree);
  await writeFile(join(tree, 'data'), Buffer.concat(Array.from({ length: FILE_MIB }, (_, index) => piece(index))));
  await output(['mke2fs', '-q', '-t', 'ext4', '-b', '4096', '-d', tree, image, '16M']);
  const blocks = (await output(['debugfs', '-R', 'blocks data', image])).split(' ').map(Number);
  // Where each MiB of the file that lies in one stretch is on the disk.
  const places = Array.from({ length: FILE_MIB }, (_, index) => ({ index, block: blocks[index * 256] })).filter(
    ({ index, block }) => blocks[index * 256 + 255] === block + 255,
  );

  const { hosts } = await startCluster(3, { env, separate: true });
  const [first] = hosts;
  const source = await first.cli('import', image, '--name', 'vm');
  await first.api('snapshot', { disk: 'vm', name: 'installed' });
  await store(first, 'vm');
  const { storedEnd } = await tierOf(first, source);
  // Write N fills a MiB of the file with piece N, so the file shows how many writes a version has.
  const client = await first.connect('vm');
  let writes = FILE_MIB;
  const writing = (async () => {
    for (; ; writes++) await client.write(places[writes % places.length].block * 4096, piece(writes));
  })().catch(() => undefined);
  await waitFor(async () => {
    const tier = await tierOf(first, source);
    return tier.storedEnd > storedEnd + 16 * MiB && tier.backlogBytes > 16 * MiB;
  });
  await Promise.all(hosts.map((host) => host.kill()));
  await writing;
  for (const { data } of hosts) await rm(data, { recursive: true });

  const [host] = (await startCluster(2, { env, separate: true })).hosts;
  expect(await host.json('restore')).toMatchObject([{ id: source, name: 'vm', snapshots: ['installed'] }]);
  const before = await bucket.objects();
  const disk = await host.cli('restore', 'vm', '--replicas', '2');
  expect(await host.api('info', { disk: 'vm' })).toMatchObject({ id: disk, health: 'healthy', target: 2 });
  for (const { name } of before.filter(({ name }) => name.includes(source))) {
    await bucket.client.send(new DeleteObjectCommand({ Bucket: bucket.bucket, Key: name }));
  }
  await host.cli('export', 'vm@installed', exported);
  expect((await readFile(exported)).equals(await readFile(image))).toBe(true);
  await rm(exported);
  await host.cli('export', 'vm', exported);
  await output(['e2fsck', '-fn', exported]);

  const restored = await readFile(exported);
  const expected = await readFile(image);
  let kept = FILE_MIB;
  for (; kept <= writes && !expected.equals(restored); kept++)
    piece(kept).copy(expected, places[kept % places.length].block * 4096);
  expect(expected.equals(restored), 'the disk as it was after some write').toBe(true);
  expect(kept - FILE_MIB).toBeGreaterThan(14);
});

test('a disk ten times the cache outlasts failovers in an upload and in a collection, and a trim shrinks the bucket', async (context) => {
  const bucket = await s3Bucket(context);
  const pace = { CLOUDFS_HISTORY_KEEP: '1s', CLOUDFS_GC_BANDWIDTH: '6M', CLOUDFS_STORE_MAX_LAG: '2s' };
  const { hosts } = await startCluster(3, {
    env: { ...bucket.env, ...SMALL_CACHE, ...pace },
    separate: true,
  });
  const COUNT = 100;
  const { disk } = await hosts[0].api('newdisk', { tier: true, size: COUNT * MiB });

  // A client on each of two hosts keeps the primary from following the writer.
  const first = await primaryOf(hosts, disk);
  const [writer, other] = hosts.filter((host) => host !== first);
  const idler = await other.connect(disk);
  let isCaught = false;
  const writing = (async () => {
    // A quick store may be level again before the moment is seen.
    while (!isCaught) await fill(writer, disk, COUNT);
  })();
  await waitFor(async () => {
    const [{ primary, log }] = await first.node('replicas', { disks: [disk] });
    // On a busy machine the writer is slow, and never gets far ahead of the store.
    return primary === first.id && log.tier.storedEnd > 16 * MiB && log.tier.backlogBytes > 2 * MiB;
  });
  isCaught = true;
  await first.kill();
  await writing;
  await idler.disconnect();
  await first.start();
  await store(writer, disk);
  expect(await bucket.usedBytes()).toBeGreaterThan(COUNT * MiB);
  // The cache, and the segment that is being written.
  for (const host of [writer, other]) await waitFor(async () => expect(await localMib(host)).toBeLessThan(10 + 32));
  await verify(other, disk, COUNT);

  // Every object is left a quarter live, so all are repacked.
  const full = new Set((await bucket.objects()).map(({ name }) => name));
  await forEachMib(writer, disk, COUNT, async (client, index) => {
    expect(await client.request({ command: Command.trim, offset: index * MiB, length: 0.75 * MiB })).toMatchObject({
      errno: 0,
    });
  });
  await waitFor(async () =>
    (await bucket.objects()).some(({ name, sizeBytes }) => !full.has(name) && sizeBytes > 8 * MiB),
  );
  const second = await primaryOf([writer, other, first], disk);
  await second.kill();
  expect(await bucket.usedBytes()).toBeGreaterThan(COUNT * MiB);
  await waitFor(async () => expect(await bucket.usedBytes()).toBeLessThan(0.27 * COUNT * MiB), 60_000);

  const survivor = hosts.find((host) => host !== second);
  const trimmed = (index) => piece(index).fill(0, 0, 0.75 * MiB);
  await verify(survivor, disk, COUNT, trimmed);
  const copy = await restore(survivor, disk);
  await survivor.api('rm', { disk });
  await waitFor(async () => expect((await bucket.objects()).filter(({ name }) => name.includes(disk))).toEqual([]));
  await verify(survivor, copy, COUNT, trimmed);
});
