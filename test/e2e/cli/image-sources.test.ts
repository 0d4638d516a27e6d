import { createHash } from 'node:crypto';
import { readFile, rm, stat, truncate, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test, type TestContext } from 'vitest';
import { checksumsFor } from '../../../cli/images/origin.ts';
import { SourceOpener } from '../../../cli/images/source.ts';
import { needs } from '../helpers/needs.ts';
import { output, Program, temporaryDirectory } from '../helpers/processes.ts';

const TOOLS = { 'qemu-img': 'qemu-utils', 'mkfs.ext4': 'e2fsprogs', sfdisk: 'fdisk', bsdtar: 'libarchive-tools' };
const { signal } = new AbortController();
const digest = (bytes: Buffer) => createHash('sha256').update(bytes).digest('hex');

/** A directory with the images `disk.raw` and `disk.qcow2`, in which `make` runs a script. */
async function setUp(context: TestContext) {
  for (const [tool, name] of Object.entries({ ...TOOLS, xz: 'xz-utils', zstd: 'zstd', unzip: 'unzip' })) {
    needs(context, tool, name);
  }
  const directory = await temporaryDirectory();
  const at = (name: string) => join(directory, name);
  const make = (script: string) => output(['sh', '-ec', script], { cwd: directory });
  await make(`mkdir tree; head -c 300000 /dev/urandom > tree/data; echo Read me first. > README
    mkfs.ext4 -q -d tree disk.raw 2M; qemu-img convert -O qcow2 disk.raw disk.qcow2`);

  /** The digest of the disk that an import would make. */
  async function read(name: string, { checksum = '', ...options } = {}) {
    const done = new AbortController();
    const opener = new SourceOpener(options, done.signal);
    try {
      const checksums = checksum ? await checksumsFor(at(name), checksum, signal) : undefined;
      const { size, pieces } = await opener.open(at(name), checksums);
      let disk = Buffer.alloc(size ?? 0);
      for await (const { offset, data } of pieces) {
        data.copy((disk = Buffer.concat([disk], Math.max(disk.length, offset + data.length))), offset);
      }
      return digest(disk);
    } finally {
      done.abort();
      if (opener.scratch) await rm(opener.scratch, { recursive: true });
    }
  }

  async function readPiped(name: string, options = {}) {
    await make('rm -f pipe; mkfifo pipe');
    const writer = new Program(['sh', '-c', 'exec cat "$0" >pipe', name], { cwd: directory });
    return read('pipe', options).finally(() => writer.kill());
  }
  return { at, make, read, readPiped, disk: digest(await readFile(at('disk.raw'))) };
}

const OVA = `qemu-img convert -O vmdk -o subformat=streamOptimized disk.raw vm.vmdk; echo '<Envelope/>' > vm.ovf
  head -c 8192 /dev/urandom > vm.nvram; openssl dgst -sha256 vm.ovf vm.vmdk > vm.mf`;

test('every wrapper comes off, from a file and from a pipe', async (context) => {
  const { make, read, readPiped, disk } = await setUp(context);
  for (const script of [
    'gzip < disk.raw',
    'xz -0 < disk.qcow2',
    'xz -0 --format=lzma < disk.raw',
    'tar -Sc disk.raw | xz -0',
    'tar --format=v7 -c README disk.qcow2',
    'cp disk.raw nameless; bsdtar --zstd -cf - README nameless',
    'gzip -k disk.qcow2; ln -s /etc/passwd link.img; tar -cz README link.img disk.qcow2.gz',
    `${OVA}; tar --format=ustar -c vm.ovf vm.mf vm.vmdk vm.nvram`,
    'bsdtar --format=zip -cf - README disk.raw',
    'bsdtar --format=7zip -cf vm.7z disk.qcow2; cat vm.7z',
    'qemu-img convert -O vpc -o subformat=fixed,force_size=on disk.raw vm.vhd; tar -cz vm.vhd',
  ]) {
    await make(`(${script}) > '[shipped]'`);
    expect([await read('[shipped]'), await readPiped('[shipped]')], script).toEqual([disk, disk]);
  }
});

test('what is damaged or no image is refused with the cause, unless it is taken raw', async (context) => {
  const { at, make, read, readPiped } = await setUp(context);
  const table = (label: string) =>
    `truncate -s 4M ${label}; echo , | sfdisk -qX ${label} ${label}; head -c 3M ${label}`;
  for (const [script, cause] of [
    ["echo '<!DOCTYPE html><title>404</title>'", 'web page'],
    ["echo '<html>'; seq 100000 | head -c 131065", 'web page'],
    ['printf Forbidden | gzip', 'It starts "Forbidden"'],
    ['bsdtar --format=newc -cf - disk.raw', 'cpio'],
    ['tar -cz README tree', 'no disk image, but "README", "tree/data"'],
    ['ln -s disk.raw link.raw; tar -c link.raw', 'no disk image'],
    ['bsdtar --format=zip -cf - disk.raw disk.qcow2', '2 images: "disk.qcow2", "disk.raw"'],
    ['tar -c disk.qcow2 | head -c 200000', 'Unexpected EOF'],
    ['tar -cz disk.raw | head -c -4', 'damaged or cut short'],
    ['bsdtar --format=zip -cf - disk.raw | head -c 200000', 'Cannot unpack'],
    ['bsdtar --format=zip --passphrase secret --options encryption=zipcrypt -cf - disk.raw', 'Cannot unpack'],
    [`${OVA}; echo >> vm.vmdk; tar -c vm.*`, 'checksum of vm.vmdk'],
    ['qemu-img create -qf qcow2 -b "$PWD/disk.raw" -F raw top; tar -c top', 'names a backing file'],
    ['head -c 1M disk.raw', 'cut short'],
    [table('gpt'), 'cut short'],
    [table('dos'), 'cut short'],
    ['cp README packed; for n in $(seq 9); do gzip packed; mv packed.gz packed; done; cat packed', 'times over'],
  ]) {
    await make(`(${script}) > shipped`);
    await expect(read('shipped'), script).rejects.toThrow(cause);
    await expect(readPiped('shipped'), script).rejects.toThrow(cause);
    expect(await read('shipped', { raw: true })).toBe(digest(await readFile(at('shipped'))));
  }
  for (const whole of ['gpt', 'dos']) expect(await read(whole)).toBe(digest(await readFile(at(whole))));
});

test('an image of any format that is cut short is refused, or has lost none of its disk', async (context) => {
  const { at, make, read, disk } = await setUp(context);
  for (const format of [
    'qcow2',
    'qcow2 -c',
    'vmdk',
    'vmdk -o subformat=streamOptimized',
    'vpc -o force_size=on',
    'vhdx',
    'vdi',
  ]) {
    await make(`qemu-img convert -O ${format} disk.raw image`);
    expect(await read('image'), format).toBe(disk);
    const { size } = await stat(at('image'));
    for (const kept of [size - 1000, size - 60_000, size >> 1, size >> 3, 600]) {
      await truncate(at('image'), kept);
      expect(await read('image').catch(() => disk), `${format}, ${kept} of ${size}`).toBe(disk);
    }
  }
});

test('a backing chain is followed when that is asked for, through files only', async (context) => {
  const { at, make, read } = await setUp(context);
  await make(`mkdir sub; qemu-img create -qf qcow2 -b ../disk.qcow2 -F qcow2 sub/middle
    qemu-img create -qf qcow2 -b sub/middle -F qcow2 top
    qemu-io -c 'write -P 1 0 8k' sub/middle; qemu-io -c 'write -P 2 4k 8k' top; qemu-img convert top flat
    qemu-img convert -O vmdk -o subformat=twoGbMaxExtentFlat flat split.vmdk
    qemu-img create -quf qcow2 -b "nbd+unix:///?socket=$PWD/socket" -F raw remote 1M
    qemu-img create -quf qcow2 -b ./loop -F qcow2 loop 1M`);
  const backing = true;
  for (const name of ['top', 'split.vmdk']) {
    await expect(read(name)).rejects.toThrow('--backing');
    expect(await read(name, { backing })).toBe(digest(await readFile(at('flat'))));
  }
  await expect(read('remote', { backing })).rejects.toThrow('which is no file');
  await expect(read('loop', { backing })).rejects.toThrow('its own backing files');
  await make('truncate -s -1000 disk.qcow2');
  await expect(read('top', { backing })).rejects.toThrow('cut short');
  await make('rm disk.qcow2');
  await expect(read('top', { backing })).rejects.toThrow('Cannot read the backing file');
});

test('a checksum is given as itself, or in a list as people publish them', async (context) => {
  const { at, make, read, disk } = await setUp(context);
  for (const checksum of [disk, `SHA256:${disk.toUpperCase()}`])
    expect(await read('disk.raw', { checksum })).toBe(disk);
  for (const script of [
    'sha512sum ./disk.*',
    'md5sum -b disk.* | sed "s/$/\\r/" | iconv -t utf-16',
    'echo -----BEGIN PGP SIGNED MESSAGE-----; echo "# disk.raw: 2097152 bytes"; sha256sum --tag disk.*; sha1sum --tag disk.*',
    `echo ${disk}`,
  ]) {
    await make(`(${script}) > SUMS`);
    expect(await read('disk.raw', { checksum: at('SUMS') }), script).toBe(disk);
  }
  await expect(read('disk.qcow2', { checksum: disk })).rejects.toThrow(`should be ${disk}`);
  await expect(read('disk.raw', { checksum: disk.slice(1) })).rejects.toThrow('--checksum cannot be');
  await writeFile(at('SUMS'), `${disk}  one\n${disk}  two\n`);
  await expect(read('disk.raw', { checksum: at('SUMS') })).rejects.toThrow('no checksum for disk.raw');
});
