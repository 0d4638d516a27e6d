import { randomBytes } from 'node:crypto';
import { mkdir, writeFile } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { expect, test } from 'vitest';
import { startCluster, temporaryDirectory, waitFor } from '../helpers/cluster.ts';
import { storedBytes } from '../helpers/usage.ts';
import { webServer } from '../store/web-server.ts';
import { changes, NfsClient } from './nfs/client.ts';

const MIB = 2 ** 20;

test('a file volume is no disk, keeps its kind in a branch, and stays while it is mounted', async () => {
  const { hosts, directory } = await startCluster(1, { files: true });
  const [host] = hosts;
  expect((await host.run(['newfs'])).stderr).toContain('as in `cloudfs newfs 1`');
  const id = await host.cli('newfs', '1', '--name', 'shared');
  await host.api('snapshot', { disk: 'shared', name: 'empty' });
  await host.api('branch', { rev: 'shared', name: 'twig' });
  expect(await host.api('ls', {})).toMatchObject([
    { id, kind: 'files' },
    { name: 'twig', kind: 'files' },
  ]);

  const refusal = 'shared is a file volume';
  await expect(host.connect('shared')).rejects.toThrow(refusal);
  expect(await (await fetch(`${host.url}/blocks?shared`)).text()).toContain(refusal);
  expect((await host.run(['export', 'shared', join(directory, 'image')])).stderr).toContain(refusal);
  await expect(host.api('resize', { disk: 'shared', size: 2 ** 50 })).rejects.toThrow(refusal);
  const put = await fetch(`${host.url}/files?shared`, { method: 'PUT', body: 'no batch' });
  expect([put.status, (await put.json()).message]).toEqual([400, expect.stringContaining('not a batch')]);

  const client = await NfsClient.connect(host);
  await client.create(await client.mount('/shared'), 'a');
  await Promise.all([
    expect(host.api('rm', { disk: 'shared' })).rejects.toThrow('is in use'),
    expect(host.api('rollback', { rev: 'shared@empty' })).rejects.toThrow('is in use'),
  ]);
  await expect(client.lookup(await client.mount('/twig'), 'a')).rejects.toThrow('NOENT');
});

test('a tree is imported to three replicas, and deleting its files frees the space on each', async () => {
  const { hosts, directory } = await startCluster(3, { files: true, env: { CLOUDFS_HISTORY_KEEP: '1s' } });
  const tree = join(directory, 'tree');
  const data = randomBytes(24 * MIB);
  await mkdir(tree);
  await writeFile(join(tree, 'big'), data);
  await hosts[0].cli('newfs', '--name', 'shared', '--from', tree);
  const stored = () => Promise.all(hosts.map(storedBytes));
  await waitFor(async () => Math.min(...(await stored())) > data.length);

  const client = await NfsClient.connect(hosts[1]);
  const root = await client.mount('/shared');
  const last = await client.read(await client.lookup(root, 'big'), BigInt(23 * MIB));
  expect(last.data.equals(data.subarray(23 * MIB))).toBe(true);
  expect(await client.status('REMOVE', root, 'big')).toBe('OK');
  await waitFor(async () => {
    await hosts[0].api('gc', { disk: 'shared' });
    return Math.max(...(await stored())) < 4 * MIB;
  });
});

test('a published tree is cloned lazily and changed, and a tiered one is restored', async () => {
  const env = { CLOUDFS_STORE_URL: `file://${await temporaryDirectory()}`, CLOUDFS_STORE_PASSWORD: 'for tests only' };
  const { hosts, directory } = await startCluster(1, { files: true, env });
  const [host] = hosts;
  const [tree, site] = [join(directory, 'tree'), join(directory, 'site')];
  const data = randomBytes(24 * MIB).fill(0, 3 * MIB, 4 * MIB);
  await mkdir(tree);
  await writeFile(join(tree, 'big'), data);
  for (let n = 0; n < 500; n++) await writeFile(join(tree, `file-${n}`), `text ${n}`);
  await host.cli('newfs', '1', '--tier', '--name', 'base', '--from', tree);
  const published = await host.cli('publish', 'base', site);
  const web = await webServer(site);
  await host.cli('clone', `${web.url}/${basename(published)}`, '--name', 'copy', '--replicas', '1');

  const client = await NfsClient.connect(host);
  const root = await client.mount('/copy');
  const big = await client.lookup(root, 'big');
  expect(await client.text(await client.lookup(root, 'file-7'))).toBe('text 7');
  // Half over the source's data, and half into its hole.
  await client.write(big, BigInt(2.5 * MIB), data.fill(1, 2.5 * MIB, 3.5 * MIB).subarray(2.5 * MIB, 3.5 * MIB));
  expect(await client.status('SETATTR', big, changes({ size: BigInt(5 * MIB + 1) }), 0)).toBe('OK');
  expect((await client.attributes(big)).used).toBe(BigInt(4.5 * MIB + 4096));
  expect(await client.status('REMOVE', root, 'file-8')).toBe('OK');
  await client.write(await client.create(root, 'new'), 5n, 'x');
  await client.commit(big);
  expect(web.sentBytes).toBeLessThan(8 * MIB);

  await host.cli('tier', 'base', '--wait');
  await host.cli('restore', 'base', '--name', 'restored', '--replicas', '1');
  expect(await client.text(await client.lookup(await client.mount('/restored'), 'file-8'))).toBe('text 8');

  await host.cli('fetch', 'copy');
  web.stop();
  expect(await client.text(await client.lookup(root, 'new'))).toBe('\0\0\0\0\0x');
  expect(await client.text(await client.lookup(root, 'file-499'))).toBe('text 499');
  for (const at of [2 * MIB, 3 * MIB, 4 * MIB]) {
    expect((await client.read(big, BigInt(at))).data.equals(data.subarray(at, at + MIB))).toBe(true);
  }
});
