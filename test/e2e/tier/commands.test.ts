import { rename, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { needs, output, startCluster, waitFor } from '../helpers/cluster.ts';
import { directoryStore, fill, localMib, SMALL_CACHE, verify } from './helpers.ts';

async function expectRefusal(host, args, reason) {
  expect(await host.run(args)).toMatchObject({ status: 1, stdout: '', stderr: expect.stringMatching(reason) });
}

test('without a store, or with the wrong password, the commands say so and change nothing', async () => {
  const { env } = await directoryStore();
  const [host] = (await startCluster(1)).hosts;
  const disk = await host.cli('newdisk', '1');
  for (const args of [['newdisk', '1', '--tier'], ['tier', disk], ['restore']])
    await expectRefusal(host, args, /Set store.url/);

  Object.assign(host.options.env, env);
  await host.restart();
  await host.cli('tier', disk, '--wait');
  await expectRefusal(host, ['restore', 'nothing'], /no disk nothing/);
  await expectRefusal(host, ['restore', disk], /restore \w+ --replicas 1/);

  host.options.env.CLOUDFS_STORE_PASSWORD = 'another password';
  await host.restart();
  for (const args of [['newdisk', '1', '--tier'], ['restore']]) await expectRefusal(host, args, /password .* is wrong/);
  expect(await host.run(['status'])).toMatchObject({
    status: 1,
    stdout: expect.stringMatching(/password .* is wrong/),
  });
  expect(await host.json('ls')).toMatchObject([{ id: disk }]);
});

test('status and info say when the store is down, and the disk goes on', async () => {
  const { env, directory } = await directoryStore();
  const [host] = (await startCluster(1, { env: { ...env, CLOUDFS_STORE_MAX_LAG: '1s' } })).hosts;
  await host.cli('newdisk', '1', '--tier', '--name', 'vm');
  await host.cli('tier', 'vm', '--wait');
  await rename(directory, `${directory}.away`);
  try {
    expect(await host.run(['status'])).toMatchObject({
      status: 1,
      stdout: expect.stringMatching(/store is out of reach/),
    });
    await fill(host, 'vm', 4);
    await verify(host, 'vm', 4);
    await waitFor(async () =>
      expect((await host.run(['status'])).stdout).toMatch(/store is 4.* behind disk vm.*does not exist/),
    );
    expect(await host.cli('info', 'vm')).toMatch(/Not stored yet +4[^]*Store fault .*does not exist/);
  } finally {
    await rename(`${directory}.away`, directory);
  }
  await host.cli('tier', 'vm', '--wait');
  expect((await host.run(['status'])).status).toBe(0);
});

test('a branch and a mirror outlive a tiered parent', async () => {
  const { env } = await directoryStore();
  const [first, second] = (await startCluster(2, { env: { ...env, ...SMALL_CACHE } })).hosts;
  const parent = await first.cli('newdisk', '1', '--tier', '--name', 'base');
  await fill(first, 'base', 48);
  await first.cli('tier', 'base', '--wait');
  const { replicas, version } = await first.json('info', 'base');
  const [holder, other] = replicas[0].host === first.id ? [first, second] : [second, first];
  await waitFor(async () => expect(await localMib(holder)).toBeLessThan(24));
  await first.cli('mirror', 'base', other.address);
  await waitFor(async () => expect(await other.heads()).toEqual({ [parent]: version }));
  await first.cli('branch', 'base', '--name', 'vm');
  await first.cli('rm', 'base', '--yes');
  await waitFor(async () => expect(await first.json('restore')).toMatchObject([{ name: 'vm' }]));
  await verify(first, 'vm', 48);
  expect(await first.json('scrub', 'vm')).toMatchObject([{ result: { healed: 0, lost: 0 } }]);
  await first.cli('rm', 'vm', '--yes');
  await verify(other, parent, 48);
});

test('a file volume is restored as one, with its files', async (context) => {
  needs(context, 'nfs-cp', 'libnfs-utils');
  const { env } = await directoryStore();
  const { hosts, directory } = await startCluster(1, { env, files: true });
  const [host] = hosts;
  const url = (path) => `nfs://${host.hostname}/${path}?version=3&nfsport=${host.nfsPort}&mountport=${host.nfsPort}`;
  await host.cli('newfs', '1', '--name', 'shared');
  await writeFile(join(directory, 'note'), 'hello');
  await output(['nfs-cp', join(directory, 'note'), url('shared/note')]);
  await host.cli('tier', 'shared', '--wait');
  await host.cli('restore', 'shared', '--replicas', '1', '--name', 'restored');
  expect(await output(['nfs-cat', url('restored/note')])).toBe('hello');
});
