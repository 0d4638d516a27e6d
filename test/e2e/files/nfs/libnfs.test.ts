import { randomBytes } from 'node:crypto';
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Network } from '../../faults/network.ts';
import { type Host, needs, output, run, startCluster, waitFor } from '../../helpers/cluster.ts';

const url = ({ hostname, nfsPort }: Host, path: string) =>
  `nfs://${hostname}/${path}?version=3&nfsport=${nfsPort}&mountport=${nfsPort}`;

test("libnfs's tools copy in through one host, and list and copy out through another", async (context) => {
  needs(context, 'nfs-cp', 'libnfs-utils');
  const cluster = await startCluster(2, { files: true });
  const [first, second] = cluster.hosts;
  await first.cli('newfs', '1', '--name', 'isos');
  const [original, copy, note] = ['original', 'copy', 'note'].map((name) => join(cluster.directory, name));
  await writeFile(original, randomBytes(5_000_003));
  await writeFile(note, 'hello');

  await output(['nfs-cp', original, url(first, 'isos/image.iso')]);
  await output(['nfs-cp', note, url(second, 'isos/note')]);
  expect(await output(['nfs-ls', url(second, 'isos')])).toMatch(/^-rw.* 5000003 image\.iso$/m);
  expect(await output(['nfs-cat', url(first, 'isos/note')])).toBe('hello');
  await output(['nfs-cp', url(second, 'isos/image.iso'), copy]);
  expect((await readFile(copy)).equals(await readFile(original))).toBe(true);
  // They never unmount, so the end of their connections has to let the volume go.
  await waitFor(() => first.cli('rm', 'isos', '--yes'));
});

test('only the addresses in nfs.allow are served, and the log says so', async (context) => {
  needs(context, 'nfs-ls', 'libnfs-utils');
  const [server, friend, stranger] = (await Network.create(context, 3)).machines;
  const env = { CLOUDFS_NFS_ALLOW: friend.address };
  const options = { listen: server.address, prefix: server.namespace.prefix, env, files: true };
  const [host] = (await startCluster([options])).hosts;
  await host.cli('newfs', '1', '--name', 'work');
  const list = ['nfs-ls', url(host, 'work')];
  expect(await run([...friend.namespace.prefix, ...list])).toMatchObject({ status: 0 });
  expect((await run([...stranger.namespace.prefix, ...list])).stderr).toContain('MNT3ERR_ACCES');
  await waitFor(() => expect(host.log).toContain(`NFS to ${stranger.address}. Add the address to its nfs.allow`));
});
