import { createHash, randomBytes } from 'node:crypto';
import { crc32 } from '@node-rs/crc32';
import { expect, test } from 'vitest';
import { BlockCipher } from '../../../../node/engine/log/block-cipher.ts';
import { SEALED_BLOCK_BYTES } from '../../../../node/engine/log/entry.ts';
import { lockedAmong, rewrap } from '../../../../node/replica/keys.ts';
import { Machine } from '../../machine.ts';
import { story } from '../../story.ts';
import { evicted, fill, logOf, SIZE, tier, tieredStory } from '../services/tier/helpers.ts';

const BLOCK = 4096;
/** CRC-32's polynomial. XOR it in anywhere, and the checksum stays the same. */
const POLYNOMIAL = [0x41, 0x06, 0x71, 0xdb, 0x01];

const create = (cluster, machines, size = SIZE) => cluster.create(machines, size, null, 'disk', { encrypt: true });
const volumeOf = (machine, disk) => machine.node.replicas.get(disk).volume;
const viewOf = async (cluster, machine, disk, selector?) =>
  cluster.readAll(machine, disk, await machine.ask('point', { disk, selector }));

async function restart(machine, password) {
  machine.cutPower();
  machine.password = password;
  await machine.start();
}

function everythingOn({ disk }) {
  return Buffer.concat([
    ...disk.filePaths().map((path) => disk.names.get(path).cached.bytes),
    ...disk.database.values(),
  ]);
}

function expectNoTraceOf(content, stored) {
  for (let at = 0; at < content.length; at += 16 * BLOCK) {
    expect(stored.includes(content.subarray(at, at + 16))).toBe(false);
    expect(
      stored.includes(
        createHash('sha256')
          .update(content.subarray(at, at + BLOCK))
          .digest(),
      ),
    ).toBe(false);
  }
}

/** The bytes of a sealed block in the host's files, to be changed in place. */
async function placeOf(machine, disk, block) {
  const { map, storage } = volumeOf(machine, disk);
  const sealed = await storage.healer.blocks(map.find(block, 1));
  const files = machine.disk.filePaths().map((path) => machine.disk.names.get(path).cached.bytes);
  const file = files.find((bytes) => bytes.includes(sealed));
  return file.subarray(file.indexOf(sealed)).subarray(0, SEALED_BLOCK_BYTES);
}

function forge(sealed) {
  const checksum = crc32(sealed);
  POLYNOMIAL.forEach((byte, index) => (sealed[100 + index] ^= byte));
  expect(crc32(sealed)).toBe(checksum);
}

test('a sealed block opens only unchanged, in its own place and under its own key, and never looks the same twice', () => {
  const [key, plain, address] = [randomBytes(32), randomBytes(BLOCK), 2 ** 44 + 7];
  const cipher = new BlockCipher(key, () => randomBytes(16));
  const [sealed, again] = [0, 1].map(() => Buffer.alloc(SEALED_BLOCK_BYTES));
  for (const into of [sealed, again]) cipher.forEntry()(plain, 2 ** 37, address, into);
  expect(sealed.subarray(16, 48)).not.toEqual(again.subarray(16, 48));
  const reader = new BlockCipher(key, undefined);
  for (const block of [sealed, again, sealed]) expect(reader.open(block, 2 ** 37, address)).toEqual(plain);
  expect(reader.open(sealed, 0, address)).toBeUndefined();
  expect(reader.open(sealed, 2 ** 37, 7)).toBeUndefined();
  expect(new BlockCipher(randomBytes(32), undefined).open(sealed, 2 ** 37, address)).toBeUndefined();
  for (const at of [0, 15, 16, 4111, 4112, 4127]) {
    const changed = Buffer.from(sealed);
    changed[at] ^= 1;
    expect(reader.open(changed, 2 ** 37, address)).toBeUndefined();
  }
});

test('snapshots, branches, rollback, collection and streams work, and leave no plaintext anywhere', () =>
  story({ hosts: 4, policy: { historyKeepMs: 0 } }, async (cluster, a, b, c, mirror) => {
    const members = [a, b, c];
    const disk = await create(cluster, members);
    const first = await fill(cluster, a, disk, Buffer.alloc(SIZE), { bytes: 2 * BLOCK });
    const second = await fill(cluster, mirror, disk, Buffer.from(first), { to: SIZE - 9000, bytes: 6001, step: 9000 });
    const point = await cluster.snapshot(disk, 'second');
    const branch = await cluster.branch(members, disk, 'second');
    const branched = await fill(cluster, b, branch, Buffer.from(second), { to: SIZE / 4 });
    await fill(cluster, a, disk, Buffer.from(second));
    await cluster.change(disk, { kind: 'rollback', point, keepAs: 'undone' });
    await cluster.change(disk, { kind: 'expire' });
    for (const machine of members) await machine.ask('collect', { disk });
    expect(a.disk.filePaths().some((path) => path.endsWith('.pack'))).toBe(true);

    const stream = await cluster.stream(a, { since: disk });
    await cluster.ingest(mirror, stream);
    for (const machine of cluster.machines) await restart(machine, machine.password);
    expect(await cluster.readAll(c, disk)).toEqual(second);
    expect(await viewOf(cluster, mirror, disk, 'second')).toEqual(second);
    expect(await b.ask('scrub', { disk })).toMatchObject({ healed: 0, lost: 0 });
    const stored = Buffer.concat([stream, ...cluster.machines.map(everythingOn)]);
    for (const content of [first, second, branched]) expectNoTraceOf(content, stored);

    // What stays of a removed parent has no state that could tell the size of its blocks.
    for (const machine of members) await machine.ask('bury', { disk });
    for (const machine of members) await restart(machine, machine.password);
    await cluster.scheduler.sleep(10_000);
    expect(await cluster.readAll(a, branch)).toEqual(branched);
  }));

test.each([
  ['changed so as to keep its checksum', (block) => forge(block)],
  ['swapped for its neighbour', (block, neighbour) => neighbour.copy(block)],
])('a block that is %s is healed, and never served when every copy is so', (_, tamper) =>
  story({}, async (cluster, ...machines) => {
    const disk = await create(cluster, machines, 8 * BLOCK);
    const content = cluster.bytes(8 * BLOCK);
    await cluster.write(machines[0], disk, 0, content);
    await cluster.scheduler.sleep(2000);
    cluster.doom(...machines);
    const spoil = async (machine) => tamper(await placeOf(machine, disk, 3), await placeOf(machine, disk, 4));
    const primary = await cluster.primary(disk);
    await spoil(primary);
    expect(await cluster.readAll(primary, disk)).toEqual(content);
    expect(volumeOf(primary, disk).storage.healer.healed).toBe(1);

    for (const machine of machines) await spoil(machine);
    const device = await cluster.open(primary, disk);
    await expect(device.read(3 * BLOCK, BLOCK)).rejects.toMatchObject({ code: 'damaged' });
    expect(await device.read(4 * BLOCK, BLOCK)).toEqual(content.subarray(4 * BLOCK, 5 * BLOCK));
  }),
);

test('two blocks that change places in the map, checksums and all, are not served', () =>
  story({ hosts: 1 }, async (cluster, machine) => {
    const disk = await create(cluster, [machine], 2 * BLOCK);
    await cluster.write(machine, disk, 0, cluster.bytes(2 * BLOCK));
    cluster.doom(machine);
    const { map } = volumeOf(machine, disk);
    const { addresses, checksums } = map.find(0, 2);
    for (const block of [0, 1]) map.set(block, 1, addresses[1 - block], 0, () => checksums[1 - block]);
    await expect(cluster.readAll(machine, disk)).rejects.toMatchObject({ code: 'damaged' });
  }));

test('a host with a wrong or missing password stores its replica and lets another serve; with none left, clients are told', () =>
  story({}, async (cluster, a, b, c) => {
    const disk = await create(cluster, [a, b, c], 8 * BLOCK);
    const content = cluster.bytes(8 * BLOCK);
    await restart(a, 'wrong');
    await restart(b, undefined);
    await expect(create(cluster, [c, a])).rejects.toThrow('password is wrong');
    await expect(create(cluster, [b])).rejects.toThrow('Set store.password');
    c.kill();
    await expect(cluster.open(a, disk)).rejects.toMatchObject({ code: 'denied' });
    await c.start();
    await cluster.scheduler.sleep(2000);
    const device = await cluster.open(a, disk);
    // Long enough for the primary to try to follow the client.
    for (let count = 0; count < 30; count++) await device.write(0, content).then(() => cluster.scheduler.sleep(100));
    await device.flush();
    expect(await cluster.primary(disk)).toBe(c);
    expect(await lockedAmong(a.node.replicas.all())).toEqual([{ disk, fault: expect.stringContaining('is wrong') }]);
    await expect(viewOf(cluster, a, disk)).rejects.toThrow('password is wrong');

    // A client that is at work gets no error: it waits for a host that has the password.
    c.kill();
    let isAnswered = false;
    const reading = device.read(0, content.length).finally(() => (isAnswered = true));
    await expect(cluster.open(a, disk)).rejects.toMatchObject({ code: 'denied' });
    expect(isAnswered).toBe(false);
    await restart(b, 'simulated');
    expect(await reading).toEqual(content);
  }));

test('both passwords open a disk in the middle of a change, and only the new one after it', () =>
  story({}, async (cluster, ...machines) => {
    const disk = await create(cluster, machines, BLOCK);
    const content = cluster.bytes(BLOCK);
    await cluster.write(machines[0], disk, 0, content);
    const change = async (alone) => {
      const machine = await cluster.primary(disk);
      await machine.call((node) => rewrap(node.replicas.get(disk).consensus.primary, 'new', alone));
    };
    const readWith = async (password) => {
      await Promise.all(machines.map((machine) => restart(machine, password)));
      return cluster.readAll(machines[0], disk);
    };
    await change(false);
    await change(false);
    expect(volumeOf(await cluster.primary(disk), disk).state.key.wrappings).toHaveLength(2);
    for (const password of ['new', 'simulated']) expect(await readWith(password)).toEqual(content);
    await change(true);
    await cluster.scheduler.sleep(2000);
    await expect(readWith('simulated')).rejects.toThrow('password is wrong');
    expect(await readWith('new')).toEqual(content);
  }));

test('a host that has taken a new password makes no disk under the old one', () =>
  story({ hosts: 2 }, async (cluster, missed, told) => {
    told.node.host.resources.keys.usePassword('new');
    await expect(create(cluster, [missed, told])).rejects.toThrow('password is wrong');
  }));

test('every version of a disk that is tiered late restores under a later password, even one that comes meanwhile', () =>
  tieredStory({ hosts: 1 }, async (cluster, machine) => {
    const disk = await create(cluster, [machine], 8 * BLOCK);
    await cluster.write(machine, disk, 0, cluster.bytes(8 * BLOCK));
    const { scheduler, random, policy, store } = cluster;
    const copies = [];
    store.onChange = (kind, name) => kind === 'put' && name.startsWith('manifests/') && copies.push(store.copy());
    await tier(cluster, disk);
    expect(copies.length).toBeGreaterThan(1);
    for (const copy of copies) {
      const rescuer = new Machine({ scheduler, random, policy, machines: [], store: copy }, 8);
      await restart(rescuer, 'second');
      const [{ version }] = await rescuer.ask('stored');
      if (!version) continue;
      const { keys } = rescuer.node.host.resources;
      rescuer.node.replicas.watch(() => keys.usePassword('third'));
      const { disk: restored } = await rescuer.ask('restore', { source: disk, name: null, target: 1 });
      await keys.check(volumeOf(rescuer, restored).state.key);
      await restart(rescuer, 'fourth');
      await volumeOf(rescuer, restored).storage.encryption.unlock();
      rescuer.kill();
    }
  }));

test('a tiered disk caches only sealed blocks, and restores under whatever password opens the store', () =>
  tieredStory({ policy: { cache: { memoryBytes: 0, diskBytes: SIZE / 8 } } }, async (cluster, a, b, c) => {
    const disk = await create(cluster, [a, b, c]);
    const content = await fill(cluster, a, disk, Buffer.alloc(SIZE));
    await tier(cluster, disk);
    await evicted(cluster);
    expect(await cluster.readAll(a, disk)).toEqual(content);
    expectNoTraceOf(content, Buffer.concat(cluster.machines.map(everythingOn)));

    const { scheduler, random, policy, store } = cluster;
    const rescuer = new Machine({ scheduler, random, policy, machines: [], store: store.copy() }, 8);
    await restart(rescuer, 'changed since');
    const { disk: restored } = await rescuer.ask('restore', { source: disk, name: null, target: 1 });
    await rescuer.ask('primary', { disk: restored });
    expect((await logOf(rescuer, restored)).encrypted).toBe(true);
    expect(await viewOf(cluster, rescuer, restored)).toEqual(content);
  }));
