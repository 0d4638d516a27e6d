import { readdirSync, readFileSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { KEY, needs, output, Program, run, startCluster, temporaryDirectory } from '../helpers/cluster.ts';

const DEPLOY = fileURLToPath(new URL('../../../deploy', import.meta.url));

test('systemd finds no fault in the units, and rates those of a host as well confined', async (context) => {
  needs(context, 'systemd-analyze', 'systemd');
  const units = readdirSync(DEPLOY).filter((name) => name.endsWith('.service'));
  expect(units).toHaveLength(3);
  // An unknown key or value is only a warning.
  const verified = await run(['systemd-analyze', 'verify', '--man=no', ...units.map((name) => join(DEPLOY, name))]);
  expect(verified).toEqual({ status: 0, stdout: '', stderr: '' });
  for (const role of ['node', 'replicator']) {
    // An exposure of 2.0 out of 10.
    await output([
      'systemd-analyze',
      'security',
      '--offline=yes',
      '--threshold=20',
      `${DEPLOY}/cloudfs-${role}.service`,
    ]);
  }
});

test('the compose file is valid, and demands a key', async (context) => {
  needs(context, 'docker-compose', 'docker-compose');
  const config = ['docker-compose', '-f', `${DEPLOY}/compose.yaml`, 'config', '--services'];
  expect(await output(config, { env: { CLOUDFS_KEY: KEY } })).toBe('host1\nhost2\nhost3');
  expect(await run(config)).toMatchObject({ status: 1, stderr: expect.stringContaining('16 or more') });
});

test("the libvirt example fits libvirt's schema", async (context) => {
  needs(context, 'virt-xml-validate', 'libvirt-clients');
  needs(context, 'xmllint', 'libxml2-utils');
  const [major, minor] = (await output(['virsh', '--version'])).split('.').map(Number);
  const example = readFileSync(`${DEPLOY}/libvirt-vm.xml`, 'utf8');
  const file = join(await temporaryDirectory(), 'vm.xml');
  await writeFile(file, major * 100 + minor >= 902 ? example : example.replace(/<reconnect .*\/>/, ''));
  expect(await run(['virt-xml-validate', file, 'domain'])).toMatchObject({ status: 0 });
});

test('the qemu example reconnects after a restart of its node', async (context) => {
  needs(context, 'qemu-system-x86_64', 'qemu-system-x86');
  const cluster = await startCluster(1, { separate: true });
  const [host] = cluster.hosts;
  await host.api('newdisk', { name: 'vm1', size: 2 ** 20, replicas: 1 });
  const commands = join(cluster.directory, 'monitor');
  await output(['mkfifo', commands]);
  const script = 'exec "$0" vm1 -S -nodefaults -display none -monitor stdio 0<>"$1"';
  const qemu = new Program(['sh', '-c', script, `${DEPLOY}/qemu-vm`, commands], {
    env: { NBD_PORT: `${host.nbdPort}` },
  });
  await qemu.printed('(qemu)');
  await host.kill('node');
  await writeFile(commands, 'qemu-io -d vda/virtio-backend "write -P 42 0 512"\nquit\n');
  await host.start('node');
  expect((await qemu.ended).stdout).toContain('wrote 512/512');
  expect(await (await host.connect('vm1')).read(0, 512)).toEqual(Buffer.alloc(512, 42));
});

test('the hook itself refuses to format a written disk, or to mount a shared one', async (context) => {
  needs(context, 'blkid', 'util-linux');
  needs(context, 'mkfs.ext4', 'e2fsprogs');
  const directory = await temporaryDirectory();
  const [device, disk] = [join(directory, 'image'), 'a'.repeat(40)];
  const hook = (event: string, more = {}) =>
    run([`${DEPLOY}/format-and-mount`], {
      env: { CLOUDFS_EVENT: event, CLOUDFS_DEVICE: device, CLOUDFS_DISK: disk, CLOUDFS_VERSION: disk, ...more },
    });
  const refusal = (text: string) => ({ status: 1, stderr: expect.stringContaining(text) });
  await writeFile(device, Buffer.alloc(2 ** 22));
  expect(await hook('create', { CLOUDFS_VERSION: 'b'.repeat(40) })).toMatchObject(refusal('not formatted'));
  const own = { CLOUDFS_SHARED: 'no', MOUNT_POINT: join(directory, 'mount') };
  expect(await hook('open', own)).toMatchObject(refusal('no file system'));
  expect((await hook('create')).status).toBe(0);
  const formatted = readFileSync(device);
  expect(await hook('create')).toMatchObject(refusal('not formatted'));
  expect(await hook('open', { ...own, CLOUDFS_SHARED: 'yes' })).toMatchObject(refusal('Another client'));
  expect(readFileSync(device).equals(formatted)).toBe(true);
});
