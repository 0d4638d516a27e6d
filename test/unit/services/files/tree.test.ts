import { randomBytes } from 'node:crypto';
import { expect, test, vi } from 'vitest';
import { MAX_FILE_BYTES, ROOT } from '../../../../node/services/files/file-system.ts';
import { hashOf } from '../../../../node/services/files/tree/directory.ts';
import { listOf } from '../../../../node/engine/block-list.ts';
import { Random } from '../../../sim/random.ts';
import { localFileSystem, localNode } from './local.ts';
import { ADMIN, entriesOf, errno, expectNoLeak, put, READ_WRITE, textOf, usedOf } from './trees.ts';

const USER = { uid: 1000, gid: 1000, groups: [] };
const FILE = { type: 'file' };
const GIB = 2 ** 30;

const range = (from, to) => Array.from({ length: to - from }, (_, index) => from + index);

function mappedBlocks(storage, disk) {
  const { map } = storage.replicas.get(disk).volume;
  return [...map.mappings(0, Infinity)].reduce((sum, some) => sum + listOf(some).addresses.filter(Boolean).length, 0);
}

test('a look-up reads as many blocks among 100,000 names as among 10,000', { timeout: 120_000 }, async () => {
  const { storage, volumes, create, snapshot } = await localNode();
  const disk = await create('many');
  const volume = await volumes.open(disk);
  const targets = [await put(volume, 'one', ''), await put(volume, 'two', '')];
  const counts = [];
  for (const [from, to] of [
    [0, 10_000],
    [10_000, 100_000],
  ]) {
    for (let first = from; first < to; first += 250) {
      await Promise.all(range(first, first + 250).map((n) => volume.link(ADMIN, targets[n % 2], ROOT, `name-${n}`)));
    }
    await volume.sync();
    await snapshot(disk, `at${to}`);
    // A version that is opened afresh has nothing in the cache.
    let blocks = 0;
    const spy = vi.spyOn(storage.replicas.get(disk).storage.healer, 'blocks');
    for (const n of range(0, 50)) {
      const cold = await volumes.open(`many@at${to}`);
      spy.mockClear();
      expect((await cold.lookup(ADMIN, ROOT, `name-${n * 199}`)).file.id).toBe(targets[n % 2]);
      blocks += spy.mock.calls.flatMap(([{ addresses }]) => addresses.filter(Boolean)).length;
      cold.close();
    }
    spy.mockRestore();
    counts.push(blocks / 50);
  }
  // The block of inodes, and one bucket.
  expect(counts).toEqual([2, 2]);
});

test('a listing gives each lasting name once while the directory grows and shrinks', async () => {
  const volume = await localFileSystem();
  const random = new Random(1);
  const nameOf = (n) => `${n}`.padEnd(1 + (n % 200), 'x');
  const make = (n) => volume.create(ADMIN, ROOT, nameOf(n), FILE);
  const remove = (n) => volume.remove(ADMIN, ROOT, nameOf(n), 'file');
  await Promise.all(range(0, 300).map(make));
  const listed = [];
  let passing = [];
  for (let cookie = 2, isLast = false; !isLast;) {
    const listing = await volume.list(ADMIN, ROOT, cookie, 40, false);
    listed.push(...listing.entries.map(({ name }) => name));
    ({ isLast } = listing);
    cookie = listing.entries.at(-1)?.cookie;
    await Promise.all(passing.map(remove));
    passing = random.chance(0.5) ? range(1000, 1500) : [];
    await Promise.all(passing.map(make));
  }
  expect(listed.filter((name) => parseInt(name) < 300).sort()).toEqual(range(0, 300).map(nameOf).sort());
  await Promise.all([...passing, ...range(0, 300)].map(remove));
  expect(await usedOf(volume)).toEqual({ bytes: 0, files: 1 });
});

test('names with the same hash are told apart, and keep their cookies', async () => {
  const byHash = new Map();
  let pair;
  for (let n = 0; !pair; n++) {
    if (byHash.has(hashOf(`${n}`))) pair = [byHash.get(hashOf(`${n}`)), `${n}`];
    byHash.set(hashOf(`${n}`), `${n}`);
  }
  const volume = await localFileSystem();
  for (const name of pair) await put(volume, name, name);
  const [, second] = await entriesOf(volume, ROOT);
  for (const name of pair) expect(await textOf(volume, name)).toBe(name);
  await volume.remove(ADMIN, ROOT, pair[0], 'file');
  expect(await entriesOf(volume, ROOT)).toEqual([second]);
  await put(volume, pair[0], 'again');
  expect([await textOf(volume, pair[0]), await textOf(volume, pair[1])]).toEqual(['again', pair[1]]);
});

test('a sparse file reaches 16 TiB, across the ends of all its pieces', async () => {
  const volume = await localFileSystem();
  const file = await volume.createOpen(ADMIN, ROOT, 'sparse', FILE, READ_WRITE);
  const edges = [2 ** 15, 2 ** 20, 2 ** 24, 2 ** 28, 2 * GIB, 16 * GIB, 32 * GIB, 2 ** 43, MAX_FILE_BYTES - 5000];
  const data = edges.map(() => randomBytes(10_000));
  for (const [index, edge] of edges.entries()) await file.write(edge - 5000, data[index]);
  await expect(file.write('end', Buffer.of(1))).rejects.toMatchObject(errno('EFBIG'));
  await expect(file.setAttributes({ size: MAX_FILE_BYTES + 1 })).rejects.toMatchObject(errno('EFBIG'));
  for (const [index, edge] of [...edges.entries()].reverse()) {
    expect((await file.read(edge - 5000, 10_000)).data.equals(data[index])).toBe(true);
    await file.setAttributes({ size: edge - 1 });
    const { after } = await file.setAttributes({ size: edge + 5000 });
    expect(after.usedBytes).toBe((4 * index + 2) * 4096);
    expect((await file.read(edge - 5000, 20_000)).data.equals(data[index].fill(0, 4999))).toBe(true);
    await expectNoLeak(volume);
  }
});

test('deleting gives the blocks back, and the next files do not see what they held', async () => {
  const { storage, volumes, create } = await localNode();
  const disk = await create('a');
  const volume = await volumes.open(disk);
  const data = randomBytes(2 ** 20);
  for (const round of [1, 2]) {
    for (const name of range(0, 5).map(String)) {
      const { file } = await volume.create(ADMIN, ROOT, name, { ...FILE, size: 3 * GIB });
      for (const offset of [0, 2 ** 20, 2 * GIB]) {
        await volume.write(ADMIN, file.id, offset, Buffer.of(round));
        expect((await volume.read(ADMIN, file.id, offset + 1, 50_000)).data.some(Boolean)).toBe(false);
        await volume.write(ADMIN, file.id, offset, data);
      }
    }
    expect(mappedBlocks(storage, disk)).toBeGreaterThan(15 * 256);
    for (const name of range(0, 5).map(String)) await volume.remove(ADMIN, ROOT, name, 'file');
    expect(await usedOf(volume)).toEqual({ bytes: 0, files: 1 });
    expect(mappedBlocks(storage, disk)).toBeLessThan(12);
  }
});

test('the ID of a deleted file is stale, though its slot is used again', async () => {
  const volume = await localFileSystem();
  const old = await put(volume, 'a', 'old');
  await volume.remove(ADMIN, ROOT, 'a', 'file');
  expect((await put(volume, 'a', 'new')) % 2 ** 26).toBe(old % 2 ** 26);
  for (const id of [old, 0, -1, 1.5, 2 ** 60])
    await expect(volume.attributes(id)).rejects.toMatchObject(errno('ESTALE'));
});

test('an exclusive create may be repeated, and only by its maker', async () => {
  const volume = await localFileSystem();
  const create = (file) => volume.create(USER, ROOT, 'lock', { ...FILE, ...file });
  const { file } = await create({ verifier: '1'.repeat(16) });
  await volume.write(USER, file.id, 0, Buffer.from('text'));
  expect((await create({ verifier: '1'.repeat(16) })).file.id).toBe(file.id);
  for (const other of [{ verifier: '2'.repeat(16) }, {}])
    await expect(create(other)).rejects.toMatchObject(errno('EEXIST'));
  expect((await create({ reuse: true, mode: 0 })).file).toMatchObject({ id: file.id, size: 4, mode: 0o644 });
  expect((await create({ reuse: true, size: 0 })).file).toMatchObject({ id: file.id, size: 0 });
});

test('a change gives the attributes around it, moves the times on, and can be guarded by them', async () => {
  const volume = await localFileSystem();
  const id = await put(volume, 'a', 'x');
  const changes = await Promise.all(range(0, 20).map((n) => volume.write(ADMIN, id, n + 1, Buffer.of(1))));
  const nanoseconds = ({ seconds, nanoseconds }) => BigInt(seconds) * 10n ** 9n + BigInt(nanoseconds);
  for (const [n, { file }] of changes.entries()) {
    if (n > 0) expect(file.before).toEqual(changes[n - 1].file.after);
    for (const time of ['modifyTime', 'changeTime'])
      expect(nanoseconds(file.after[time])).toBeGreaterThan(nanoseconds(file.before[time]));
  }
  const { before, after } = changes.at(-1).file;
  const modifyTime = { seconds: -5, nanoseconds: 123_456_789 };
  await expect(volume.setAttributes(ADMIN, id, { modifyTime }, before.changeTime)).rejects.toMatchObject(
    errno('EBADE'),
  );
  await volume.setAttributes(ADMIN, id, { modifyTime }, after.changeTime);
  expect(await volume.attributes(id)).toMatchObject({ modifyTime });
});

test('a client that opens nothing has the rights that NFS needs, and no more', async () => {
  const volume = await localFileSystem();
  const stranger = { uid: 5, gid: 5, groups: [] };
  const { id } = (await volume.create(USER, ROOT, 'a', { ...FILE, mode: 0o010 })).file;
  await volume.write(USER, id, 0, Buffer.from('text'));
  await volume.setAttributes(USER, id, { size: 2 });
  for (const caller of [USER, { ...stranger, groups: [1000] }, { ...stranger, groups: null }]) {
    expect((await volume.read(caller, id, 0, 9)).data.toString()).toBe('te');
  }
  for (const call of [
    () => volume.read(stranger, id, 0, 9),
    () => volume.write(stranger, id, 0, Buffer.of(1)),
    () => volume.setAttributes(stranger, id, { size: 0 }),
    () => volume.setAttributes(stranger, id, { modifyTime: 'now' }),
  ]) {
    await expect(call()).rejects.toMatchObject(errno('EACCES'));
  }
  const device = { type: 'block', major: 8, minor: 300 };
  await expect(volume.create(USER, ROOT, 'sda', device)).rejects.toMatchObject(errno('EPERM'));
  await expect(volume.create(USER, ROOT, 'gift', { ...FILE, uid: 0 })).rejects.toMatchObject(errno('EPERM'));
  expect((await volume.create(ADMIN, ROOT, 'sda', device)).file).toMatchObject(device);
});

test('bad arguments change nothing', async () => {
  const volume = await localFileSystem();
  const id = await put(volume, 'a', 'text');
  const before = await volume.attributes(id);
  for (const call of [
    () => volume.create(ADMIN, ROOT, 'b/c', FILE),
    () => volume.create(ADMIN, ROOT, 'b\0', FILE),
    () => volume.rename(ADMIN, ROOT, 'a', ROOT, '..'),
    () => volume.read(ADMIN, id, -1, 1),
    () => volume.read(ADMIN, id, 0, 2 ** 20 + 1),
    () => volume.write(ADMIN, id, 0, Buffer.alloc(2 ** 20 + 1)),
    () => volume.setAttributes(ADMIN, id, { size: 0, uid: 2 ** 32 }),
    () => volume.setAttributes(ADMIN, id, { size: 0, modifyTime: { seconds: 0, nanoseconds: 1e9 } }),
  ]) {
    await expect(call()).rejects.toMatchObject(errno('EINVAL'));
  }
  expect((await volume.read(ADMIN, id, 2 ** 64, 10)).data).toHaveLength(0);
  expect(await volume.attributes(id)).toEqual(before);
  expect(await textOf(volume, 'a')).toBe('text');
  await expectNoLeak(volume);
});

test('a snapshot mounts read-only, and its key opens it again', async () => {
  const { volumes, create, snapshot } = await localNode();
  const disk = await create('a');
  await create('vm', 'disk');
  const volume = await volumes.open('a');
  const id = await put(volume, 'a', 'old');
  await volume.sync();
  await snapshot(disk, 'then');
  await volume.write(ADMIN, id, 0, Buffer.from('new'));
  const old = await volumes.reopen((await volumes.open('a@then')).key);
  expect([await textOf(old, 'a'), await textOf(await volumes.reopen(volume.key), 'a')]).toEqual(['old', 'new']);
  expect((await (await old.open(ADMIN, id, { read: true, write: false })).read(0, 9)).data.toString()).toBe('old');
  await expect(old.open(ADMIN, id, READ_WRITE)).rejects.toMatchObject(errno('EROFS'));
  await expect(old.remove(ADMIN, ROOT, 'a', 'file')).rejects.toMatchObject(errno('EROFS'));
  await expect(volumes.open('vm')).rejects.toThrow('vm is a disk, not a file volume');
  expect(await volumes.list()).toEqual(['a']);
});
