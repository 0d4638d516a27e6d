import { chmod, cp, mkdir, readdir, readFile, rename, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { formatAddress, isLoopback, parseAddress } from '../../../node/api/address.ts';
import { FORMAT } from '../../../node/api/format.ts';
import { openIdentity } from '../../../node/host/identity.ts';
import { lockDirectory } from '../../../node/host/lock.ts';
import { KEY, scratch } from './hosts.ts';

const open = (directory, options = {}) => openIdentity({ directory, joining: false, ...options });
const secretOf = (identity) => identity.key.derive('test').toString('hex');

describe('identity', () => {
  test('racing openers of a new directory agree on one ID and one private key', async () => {
    const directory = join(await scratch(), 'a', 'b');
    const all = await Promise.all(Array.from({ length: 8 }, () => open(directory)));
    all.push(await open(directory));
    expect(new Set(all.map((one) => `${one.host} ${one.instance} ${secretOf(one)}`)).size).toBe(1);
    expect((await readdir(directory)).sort()).toEqual(['host.json', 'key', 'node.lock', 'replicator.lock']);
    expect((await stat(join(directory, 'key'))).mode & 0o777).toBe(0o600);
  });

  test('an empty directory that is open to others is closed when it becomes a host', async () => {
    const directory = await scratch();
    await chmod(directory, 0o755);
    await open(directory);
    expect((await stat(directory)).mode & 0o777).toBe(0o700);
  });

  test('a given ID names a new directory and must match an old one', async () => {
    const directory = await scratch();
    const host = 'ab'.repeat(20);
    expect((await open(directory, { host })).host).toBe(host);
    await expect(open(directory, { host: 'cd'.repeat(20) })).rejects.toThrow(`belongs to host ${host}`);
  });

  test.each([
    ['host.json', `{"format":${FORMAT + 1},"host":{}}`, new RegExp(`format version ${FORMAT + 1}.*Upgrade`)],
    ['host.json', '{"form', /is damaged/],
    ['holiday.jpg', '', /not a CloudFS data directory.*holiday/],
  ])('a directory with %s holding %j is refused untouched', async (name, text, message) => {
    const directory = await scratch();
    await writeFile(join(directory, name), text);
    await expect(open(directory)).rejects.toThrow(message);
    expect(await readdir(directory)).toEqual([name]);
    expect(await readFile(join(directory, name), 'utf8')).toBe(text);
  });

  test('a fresh mount point and the remains of a crash count as empty', async () => {
    const directory = await scratch();
    await mkdir(join(directory, 'lost+found'));
    await writeFile(join(directory, 'host.json.00.unfinished'), '{');
    expect((await open(directory)).host).toMatch(/^[0-9a-f]{40}$/);
  });

  test('joining without a key, or with a short one, makes nothing', async () => {
    const parent = await scratch();
    await expect(open(join(parent, 'new'), { joining: true })).rejects.toThrow(/needs the cluster key.*CLOUDFS_KEY/);
    await expect(open(join(parent, 'new'), { key: 'short' })).rejects.toThrow(/16 or more/);
    await expect(open(join(parent, 'new'), { keyFile: join(parent, 'none') })).rejects.toThrow(/Cannot read/);
    expect(await readdir(parent)).toEqual([]);
  });

  test('a host that was given its key does not make up another when it is left out', async () => {
    const directory = await scratch();
    await open(directory, { key: KEY });
    await expect(open(directory)).rejects.toThrow(/key that it does not store/);
  });

  test.each(['utf8', 'utf16le'])('a key file in %s with a BOM and CRLF holds the same key', async (encoding) => {
    const keyFile = join(await scratch(), 'key');
    await writeFile(keyFile, `\ufeff${KEY}\r\n`, { encoding, mode: 0o600 });
    const identity = await open(await scratch(), { keyFile });
    expect(secretOf(identity)).toBe(secretOf(await open(await scratch(), { key: KEY })));
    expect(JSON.stringify(identity.key)).toBe('{}');
  });

  test.each([0o640, 0o604, 0o620])('a key file of mode %i is refused, be it given or stored', async (mode) => {
    const { directory, keyFile } = await open(await scratch());
    await chmod(keyFile, mode);
    await expect(open(directory)).rejects.toThrow(/open to other users.*chmod 600/);
    await expect(open(await scratch(), { keyFile })).rejects.toThrow(/open to other users/);
  });

  test('a copy is another instance, and a renamed directory is not', async () => {
    const parent = await scratch();
    const original = await open(join(parent, 'a'));
    await cp(join(parent, 'a'), join(parent, 'copy'), { recursive: true });
    await rename(join(parent, 'a'), join(parent, 'b'));
    expect((await open(join(parent, 'b'))).instance).toBe(original.instance);
    expect((await open(join(parent, 'copy'))).instance).not.toBe(original.instance);
  });

  test('each process has its own lock, until it lets go', async () => {
    const { directory } = await open(await scratch());
    const unlock = lockDirectory(directory, 'node');
    expect(() => lockDirectory(directory, 'node')).toThrow(/Another node is using/);
    lockDirectory(directory, 'replicator')();
    unlock();
    lockDirectory(directory, 'node')();
  });
});

describe('addresses', () => {
  test.each([
    ['10.0.0.2', '10.0.0.2:8090'],
    [' Host-2.example:81 ', 'host-2.example:81'],
    ['::1', '[::1]:8090'],
    ['[FD00::2]', '[fd00::2]:8090'],
    ['[fd00::2]:9000', '[fd00::2]:9000'],
    ['3f2a9c1b7e44', '3f2a9c1b7e44:8090'],
  ])('%j is %s', (text, expected) => expect(formatAddress(parseAddress(text))).toBe(expected));

  test.each(['', ':80', 'a:', 'a:0', 'a:65535', 'a:b', 'http://a', 'a b', '[a]:1', '10.0.0.256', '10.0.0', 'a\r\nb'])(
    '%j is refused',
    (text) => expect(() => parseAddress(text)).toThrow(/is not an address/),
  );

  test('loopback is told from its look-alikes', () => {
    const yes = ['127.0.0.1', '127.9.9.9', '::1', '::ffff:127.0.0.1', 'localhost'];
    const no = ['128.0.0.1', '::ffff:10.0.0.1', '127.0.0.1.example', 'localhost.example', '0.0.0.0', undefined];
    expect([...yes, ...no].filter(isLoopback)).toEqual(yes);
  });
});
