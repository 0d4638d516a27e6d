import { expect, test } from 'vitest';
import { startCluster, waitFor } from '../helpers/cluster.ts';
import { expectContent, fill, filledDisk, finished, forgotten, healthy, underLoad, MiB, SEPARATE } from './disks.ts';

test('snapshot, log, diff, rollback, gc and scrub work through a host with no replica', async () => {
  const { hosts } = await startCluster(3, SEPARATE);
  const { disk, data, others } = await filledDisk(hosts, 'vm1', { replicas: 2 });
  const [via] = others;
  const clean = await via.api('snapshot', { disk: 'vm1', name: 'clean' });
  await expect(via.api('snapshot', { disk: 'vm1', name: 'clean' })).rejects.toThrow('already has');
  const dirty = await fill(via, disk, 8192);
  const { ranges } = await via.api('diff', { from: 'vm1@clean', to: 'vm1' });
  expect(ranges).toEqual([{ offset: 0, length: 8192, zero: false }]);

  const client = await via.connect(disk);
  await expect(via.api('rollback', { rev: 'vm1@clean' })).rejects.toThrow('attached');
  await client.disconnect();
  const { keptAs } = await via.api('rollback', { rev: clean.version });
  await expectContent(via, disk, data);
  await expectContent(via, `vm1@${keptAs}`, dirty);

  await via.api('branch', { rev: 'vm1@clean', name: 'child' });
  await via.api('snapshot', { disk: 'vm1', name: 'clean', delete: true });
  const { pins, versions } = await via.api('log', { disk: 'vm1' });
  expect(pins.map(({ name, branchName }) => branchName ?? name).sort()).toEqual([keptAs, 'child']);
  expect(versions[0].kind).toBe('rollback');
  expect((await via.api('gc', {})).map(({ error }) => error)).toEqual([null, null, null, null]);
  expect(await via.api('scrub', { disk })).toMatchObject([{ result: { lost: 0 } }, { result: { lost: 0 } }]);
  await via.api('rm', { disk: 'child' });
  expect((await via.api('info', { disk })).pins).toMatchObject([{ name: keptAs }]);
});

test('a branch made while a host is away is seeded there, fails over, moves and outlives its parent', async () => {
  const { hosts } = await startCluster(4, SEPARATE);
  const { disk, data, holders, others } = await filledDisk(hosts, 'base', { bytes: 4 * MiB });
  const [[a, b, c], [d]] = [holders, others];
  await d.api('snapshot', { disk, name: 'gold' });
  await c.kill();
  const stop = await underLoad(a, disk, data);
  const child = (await d.api('branch', { rev: 'base@gold', name: 'child' })).disk;
  await stop();
  (await fill(d, child, 8192)).copy(data);

  await c.start();
  await healthy(d, child, holders);
  expect((await c.node('space', { disk: child })).sharedBytes).toBeGreaterThan(3 * MiB);
  await a.kill();
  await expectContent(d, child, data);
  await a.start();

  await d.api('rm', { disk: 'base' });
  await d.api('gc', {});
  await d.api('move', { disk: child, host: d.id, from: b.id });
  await finished(d, { disk: child });
  await healthy(d, child, [a, c, d]);
  const grandchild = (await b.api('branch', { rev: 'child' })).disk;
  await expectContent(d, child, data);
  await expectContent(d, grandchild, data);
});

test('a mirror resumes after interruptions, and is branched when its source is gone', async () => {
  const { hosts } = await startCluster(3, SEPARATE);
  const { disk, holders, others } = await filledDisk(hosts, 'vm1', { replicas: 1 });
  const [[source], [mirror, spare]] = [holders, others];
  const caughtUp = () =>
    waitFor(async () => {
      const { version, mirrors } = await spare.api('info', { disk });
      expect(mirrors).toMatchObject([{ host: mirror.id, version, state: 'synced', lagMs: 0 }]);
    });
  await expect(spare.api('mirror', { disk, host: source.id })).rejects.toThrow('already has a replica');
  await spare.api('mirror', { disk, host: spare.id });
  await spare.api('mirror', { disk, host: spare.id, delete: true });
  await forgotten(spare, disk);
  await spare.api('mirror', { disk, host: mirror.address });
  await caughtUp();

  await mirror.kill();
  await fill(source, disk);
  expect((await spare.api('info', { disk })).mirrors).toMatchObject([{ state: 'offline' }]);
  await mirror.start();
  await caughtUp();
  await source.kill();
  await source.start();
  const data = await fill(source, disk);
  await caughtUp();

  await source.kill();
  expect((await spare.api('info', { disk: 'vm1' })).health).toBe('read-only');
  await expect(spare.api('rm', { disk: 'vm1' })).rejects.toThrow('hosts that are down');
  await spare.api('branch', { rev: 'vm1', name: 'rescued' });
  await spare.api('replicas', { disk: 'rescued', count: 2 });
  await healthy(spare, 'rescued', others);

  await source.start();
  await spare.api('rm', { disk: 'vm1' });
  await expectContent(spare, 'vm1', data);
  await spare.api('rm', { disk: 'vm1' });
  await forgotten(mirror, disk);
  await expectContent(spare, 'rescued', data);
});
