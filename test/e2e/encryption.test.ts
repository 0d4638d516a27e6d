import { createHash, randomBytes, randomFillSync } from 'node:crypto';
import { mkdir, readdir, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { attachWithoutKernel } from './attach/helpers.ts';
import { type Host, needs, output, run, startCluster, temporaryDirectory, waitFor } from './helpers/cluster.ts';

const [OLD, NEW] = ['the password before', 'the password after'];
const MIB = 2 ** 20;

/** Every file under these directories, end to end. */
async function contentsOf(...directories: string[]): Promise<Buffer> {
  const entries = await Promise.all(directories.map((path) => readdir(path, { recursive: true, withFileTypes: true })));
  const paths = entries.flat().flatMap((entry) => (entry.isFile() ? join(entry.parentPath, entry.name) : []));
  return Buffer.concat(await Promise.all(paths.map((path) => readFile(path).catch(() => Buffer.alloc(0)))));
}

/** The start of a block, or its hash, for every 256 KiB. */
function tracesIn(stored: Buffer, content: Buffer): number {
  let traces = 0;
  for (let at = 0; at < content.length; at += MIB / 4) {
    const block = content.subarray(at, at + 4096);
    if (stored.includes(block.subarray(0, 16)) || stored.includes(createHash('sha256').update(block).digest()))
      traces++;
  }
  return traces;
}

async function restartWith(hosts: Host[], password: string | undefined): Promise<void> {
  await Promise.all(hosts.map((host) => host.kill()));
  for (const host of hosts) host.options.env = { CLOUDFS_STORE_PASSWORD: password };
  await Promise.all(hosts.map((host) => host.start()));
}

async function copyOut(host: Host, name: string): Promise<Buffer> {
  const path = `${host.data}.img`;
  await output(['qemu-img', 'convert', '-f', 'raw', '-O', 'raw', host.nbdUrl(name), path]);
  return readFile(path);
}

test('with a password alone, disks and file volumes leave no plaintext on the hosts, and the password can change', async (context) => {
  needs(context, 'qemu-img', 'qemu-utils');
  needs(context, 'nfs-cat', 'libnfs-utils');
  const cluster = await startCluster(2, { files: true, env: { CLOUDFS_STORE_PASSWORD: OLD } });
  const { hosts, directory } = cluster;
  const [host] = hosts;
  const [secret, open] = [randomBytes(4 * MIB), randomBytes(MIB)];
  const [fileName, fileText] = [0, 1].map(() => randomBytes(16).toString('hex'));
  await mkdir(join(directory, 'tree'));
  await writeFile(join(directory, 'tree', fileName), fileText);
  await writeFile(join(directory, 'secret'), secret);
  await writeFile(join(directory, 'open'), open);
  await Promise.all([
    host.cli('newdisk', '2', '--size', '4M', '--name', 'vm', '--encrypt'),
    host.cli('newfs', '2', '--name', 'docs', '--encrypt', '--from', join(directory, 'tree')),
    host.cli('import', join(directory, 'open'), '--replicas', '1'),
  ]);
  await output(['qemu-img', 'convert', '-n', '-f', 'raw', '-O', 'raw', join(directory, 'secret'), host.nbdUrl('vm')]);
  expect(await host.cli('info', 'vm')).toMatch(/^Encrypted:? +yes$/m);
  const { id: disk } = await host.api('info', { disk: 'vm' });
  const { client: attached } = await attachWithoutKernel(host, disk);
  await attached.write(0, randomFillSync(secret.subarray(0, MIB + 100)));
  await attached.flush();
  const stream = Buffer.from(await (await fetch(`${host.url}/stream?${disk}`)).arrayBuffer());
  expect(stream.length).toBeGreaterThan(secret.length);
  const stored = Buffer.concat([stream, await contentsOf(...hosts.map(({ data }) => data))]);
  expect([tracesIn(stored, secret), tracesIn(stored, open)]).toEqual([0, 4]);
  for (const text of [fileName, fileText, OLD]) expect(stored.includes(text)).toBe(false);

  await hosts[1].kill();
  const refused = await host.run(['change-password'], { input: NEW });
  expect(refused).toMatchObject({ status: 1, stderr: expect.stringContaining('Run it again with the same new') });
  await cluster.start([hosts[1]]);
  await cluster.acquainted();
  const changed = await host.run(['change-password'], { input: NEW });
  expect(changed).toMatchObject({ status: 0, stderr: expect.stringContaining('the old password may still open') });

  await restartWith(hosts, OLD);
  await cluster.acquainted();
  const waiting = attached.read(0, secret.length);
  const denied = await run(['qemu-img', 'info', host.nbdUrl('vm')]);
  expect(denied).toMatchObject({ status: 1, stderr: expect.stringContaining('the password is wrong') });
  expect(await host.api('status', {})).toMatchObject({
    healthy: false,
    problems: hosts.map(() => expect.stringMatching(/cannot open .*vm.* The password is wrong/)),
  });

  await restartWith([hosts[1]], NEW);
  await cluster.acquainted();
  expect((await waiting).equals(secret)).toBe(true);
  expect((await copyOut(host, 'vm')).equals(secret)).toBe(true);
  const { nfsPort } = host;
  const url = `nfs://127.0.0.1/docs/${fileName}?version=3&nfsport=${nfsPort}&mountport=${nfsPort}`;
  expect(await output(['nfs-cat', url])).toBe(fileText);
  expect(hosts.map(({ log }) => log).join('')).not.toMatch(new RegExp(`${OLD}|${NEW}`));
});

test('an encrypted disk is imported, published, cloned, tiered, mirrored and restored after a change of the password', async (context) => {
  needs(context, 'qemu-img', 'qemu-utils');
  const store = await temporaryDirectory();
  const settings = (password) => ({ env: { CLOUDFS_STORE_URL: `file://${store}`, CLOUDFS_STORE_PASSWORD: password } });
  const [origin, rescue] = await Promise.all([startCluster(1, settings(OLD)), startCluster(1, settings(NEW))]);
  const [[host], [rescuer]] = [origin.hosts, rescue.hosts];
  const [image, secret] = [join(origin.directory, 'secret'), randomBytes(2 * MIB)];
  await writeFile(image, secret);
  await host.cli('import', image, '--name', 'base', '--replicas', '1', '--encrypt');
  const url = await host.cli('publish', 'base', join(origin.directory, 'site'));
  const disk = await host.cli('clone', url, '--name', 'vm', '--replicas', '1', '--encrypt', '--tier');
  const client = await host.connect('vm');
  await client.write(5000, secret.fill('changed', 5000, 6000).subarray(5000, 6000));
  await client.flush();
  expect((await copyOut(host, 'vm')).equals(secret)).toBe(true);
  await host.cli('tier', 'vm', '--wait');
  const storeless = await origin.newHost({ env: { CLOUDFS_STORE_URL: undefined } });
  await origin.start([storeless]);
  await origin.acquainted();
  await host.cli('mirror', 'vm', storeless.address);
  const endOn = async (holder) => (await holder.node('replicas', { disks: [disk] }))[0].log.end;
  const mirrored = () => waitFor(async () => (await endOn(storeless)) === (await endOn(host)));
  await mirrored();
  await storeless.api('changePassword', { password: NEW });
  await mirrored();
  await host.kill();

  await storeless.kill();
  storeless.options.env.CLOUDFS_STORE_PASSWORD = NEW;
  await storeless.start();
  await storeless.cli('branch', 'vm', '--name', 'twig');
  expect(await storeless.api('info', { disk: 'twig' })).toMatchObject({ encrypted: true, tier: null });
  expect((await copyOut(storeless, 'twig')).equals(secret)).toBe(true);

  await rescuer.cli('restore', 'vm', '--replicas', '1');
  expect((await rescuer.api('info', { disk: 'vm' })).encrypted).toBe(true);
  expect((await copyOut(rescuer, 'vm')).equals(secret)).toBe(true);
  await rescuer.api('fetch', { disk: 'vm' });
  const stored = await contentsOf(host.data, storeless.data, rescuer.data, store);
  expect(tracesIn(stored, secret)).toBe(0);
  expect(stored.includes(url.split('#')[1])).toBe(false);
});
