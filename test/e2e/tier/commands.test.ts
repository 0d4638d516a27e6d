import { rename, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { needs, output, startCluster, waitFor } from '../helpers/cluster.ts';
import { directoryStore, fill, localMib, MiB, piece, restore, SMALL_CACHE, store, verify } from './helpers.ts';

const ONE = { replicas: 1, size: 64 * MiB };

test('without a store, or with the wrong password, the commands say so and change nothing', async () => {
  const { env } = await directoryStore();
  const [host] = (await startCluster(1, { separate: true })).hosts;
  const { disk } = await host.api('newdisk', ONE);
  const expectRefusals = async (reason) => {
    await expect(host.api('newdisk', { ...ONE, tier: true })).rejects.toThrow(reason);
    await expect(host.api('stored', {})).rejects.toThrow(reason);
  };
  const restartWith = async (settings) => {
    Object.assign(host.options.env, settings);
    await host.restart('node');
    await waitFor(async () => (await host.api('info', { disk })).health === 'healthy');
  };
  await expectRefusals(/Set store.url/);
  const refusal = { status: 1, stdout: '', stderr: expect.stringContaining('Set store.url') };
  expect(await host.run(['tier', disk])).toMatchObject(refusal);

  await restartWith(env);
  await store(host, disk);
  await expect(host.api('restore', { disk: 'nothing' })).rejects.toThrow(/no disk nothing/);
  await expect(host.api('restore', { disk })).rejects.toThrow(/restore \w+ --replicas 1/);

  await restartWith({ CLOUDFS_STORE_PASSWORD: 'another password' });
  await expectRefusals(/password .* is wrong/);
  expect((await host.api('status', {})).problems.join()).toMatch(/password .* is wrong/);
  expect(await host.api('ls', {})).toMatchObject([{ id: disk }]);
});

test('status and info say when the store is down, and the disk goes on', async () => {
  const { env, directory } = await directoryStore();
  const [host] = (await startCluster(1, { env: { ...env, CLOUDFS_STORE_MAX_LAG: '1s' }, separate: true })).hosts;
  await host.cli('newdisk', '1', '--tier', '--name', 'vm');
  await store(host, 'vm');
  await rename(directory, `${directory}.away`);
  try {
    expect(await host.run(['status'])).toMatchObject({
      status: 1,
      stdout: expect.stringMatching(/store is out of reach/),
    });
    await fill(host, 'vm', 4);
    await verify(host, 'vm', 4);
    await waitFor(async () =>
      expect((await host.api('status', {})).problems.join()).toMatch(/store is 4.* behind disk vm.*does not exist/),
    );
    expect(await host.cli('info', 'vm')).toMatch(/Not stored yet +4[^]*Store fault .*does not exist/);
  } finally {
    await rename(`${directory}.away`, directory);
  }
  await host.cli('tier', 'vm', '--wait');
  expect((await host.api('status', {})).healthy).toBe(true);
});

test('a branch and a mirror outlive a tiered parent', async () => {
  const { env } = await directoryStore();
  const [first, second] = (await startCluster(2, { env: { ...env, ...SMALL_CACHE }, separate: true })).hosts;
  const { disk: parent } = await first.api('newdisk', { ...ONE, tier: true });
  // A little over a segment.
  const COUNT = 34;
  await fill(first, parent, COUNT);
  await store(first, parent);
  const { replicas, version } = await first.api('info', { disk: parent });
  const [holder, other] = replicas[0].host === first.id ? [first, second] : [second, first];
  await waitFor(async () => expect(await localMib(holder)).toBeLessThan(16));
  await first.api('mirror', { disk: parent, host: other.address });
  await waitFor(async () => expect(await other.heads()).toEqual({ [parent]: version }));
  await first.api('branch', { rev: parent, name: 'vm' });
  await first.api('rm', { disk: parent });
  await waitFor(async () => expect(await first.api('stored', {})).toMatchObject([{ name: 'vm' }]));
  await verify(first, 'vm', COUNT);
  expect(await first.api('scrub', { disk: 'vm' })).toMatchObject([{ result: { healed: 0, lost: 0 } }]);
  await first.api('rm', { disk: 'vm' });
  await verify(other, parent, COUNT);
});

test('a restore follows a resize and a rollback, and brings a file volume back as one', async (context) => {
  needs(context, 'nfs-cp', 'libnfs-utils');
  const { env } = await directoryStore();
  const { hosts, directory } = await startCluster(1, { env, files: true, separate: true });
  const [host] = hosts;
  const url = (path) => `nfs://${host.hostname}/${path}?version=3&nfsport=${host.nfsPort}&mountport=${host.nfsPort}`;
  const { disk } = await host.api('newdisk', { replicas: 1, size: MiB, tier: true });
  await fill(host, disk, 1);
  await host.api('snapshot', { disk, name: 'small' });
  await host.api('resize', { disk, size: 2 * MiB });
  await fill(host, disk, 2);
  const { keptAs } = await waitFor(() => host.api('rollback', { rev: `${disk}@small` }));
  await host.api('resize', { disk, size: 3 * MiB });
  await store(host, disk);
  await restore(host, disk, 'vm');
  await verify(host, 'vm', 3, (index) => (index === 0 ? piece(0) : Buffer.alloc(MiB)));
  await waitFor(() => host.api('rollback', { rev: `vm@${keptAs}` }));
  expect((await host.api('info', { disk: 'vm' })).size).toBe(2 * MiB);
  await verify(host, 'vm', 2);

  await host.cli('newfs', '1', '--name', 'shared');
  await writeFile(join(directory, 'note'), 'hello');
  await output(['nfs-cp', join(directory, 'note'), url('shared/note')]);
  await store(host, 'shared');
  await restore(host, 'shared', 'restored');
  await output(['nfs-cp', join(directory, 'note'), url('restored/later')]);
  for (const name of ['note', 'later']) expect(await output(['nfs-cat', url(`restored/${name}`)])).toBe('hello');
});
