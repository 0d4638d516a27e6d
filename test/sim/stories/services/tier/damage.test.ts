import { expect, test, vi } from 'vitest';
import { Machine } from '../../../machine.ts';
import { evicted, expectRestores, fill, KiB, logOf, restore, SIZE, storedDisk, tier, tieredStory } from './helpers.ts';

const BLOCK = 4 * KiB;
const KEEP_ALL = { cache: { memoryBytes: 0, diskBytes: 2 ** 30 } };
const HARMS = {
  deleted: (objects, name) => objects.delete(name),
  damaged: (objects, name) => {
    const bytes = Buffer.from(objects.get(name));
    bytes[bytes.length >> 1] ^= 1;
    objects.set(name, bytes);
  },
};

/**
 * A disk with packs, history, two snapshots and a branch, under a password that has been changed. Gives the content of
 * each disk's head and snapshots.
 */
async function richStore(cluster, machine) {
  const size = 48 * BLOCK;
  const write = (disk, content, from, blocks) =>
    fill(cluster, machine, disk, content, { from: from * BLOCK, to: (from + blocks) * BLOCK, bytes: 2 * BLOCK });
  const disk = await cluster.create([machine], size);
  const content = await write(disk, Buffer.alloc(size), 0, 40);
  await cluster.snapshot(disk, 'first');
  const first = Buffer.from(content);
  await write(disk, content, 8, 8);
  await cluster.scheduler.sleep(12_000);
  await tier(cluster, disk);
  cluster.policy.historyKeepMs = 3_600_000;
  await write(disk, content, 20, 16);
  await tier(cluster, disk);
  const point = await cluster.snapshot(disk, 'second');
  const second = Buffer.from(content);
  const branch = await cluster.branch([machine], disk);
  await cluster.change(disk, { kind: 'pin', key: { kind: 'branch', name: branch }, point });
  const branched = await write(branch, Buffer.from(content), 0, 4);
  for (let round = 0; round < 2; round++) await write(disk, content, 40, 8).then(() => tier(cluster, disk));
  await tier(cluster, branch);
  await machine.call((node) => node.host.objects.keys.changePassword((machine.password = 'changed')));
  await cluster.scheduler.sleep(8000);
  return { [disk]: { head: content, first, second }, [branch]: { head: branched } };
}

/** Restores on a new host, and gives the offsets at which each version cannot be read. Every other byte must be right. */
async function restoreAndCompare(cluster, store, source, versions) {
  const options = { mayFindDamage: true, password: 'changed' };
  const { machine, disk, finish, missing } = await restore(cluster, source, store, options);
  await finish();
  const unreadable = {};
  for (const [name, content] of Object.entries(versions)) {
    const point = await machine.ask('point', { disk, selector: name === 'head' ? undefined : name });
    const view = await cluster.open(machine, disk, point);
    const whole = await view.read(0, content.length).catch(() => undefined);
    unreadable[name] = [];
    if (whole) expect(whole).toEqual(content);
    for (let at = 0; !whole && at < content.length; at += BLOCK) {
      const block = await view.read(at, BLOCK).catch((error) => void expect(error.code).toBe('damaged'));
      if (block) expect(block).toEqual(content.subarray(at, at + BLOCK));
      else unreadable[name].push(at);
    }
  }
  const losses = await machine.ask('losses', { disk });
  machine.kill();
  return { unreadable, missing, losses };
}

function expectNamed(losses, { head, ...snapshots }) {
  const offsets = ({ offset, length }) => Array.from({ length: length / BLOCK }, (_, nth) => offset + nth * BLOCK);
  expect(losses?.ranges.flatMap(offsets) ?? []).toEqual(head);
  expect(losses?.snapshots ?? []).toEqual(Object.keys(snapshots).filter((name) => snapshots[name].length > 0));
}

async function verifyElsewhere({ scheduler, random, policy }, store, source, password = 'changed') {
  const machine = Object.assign(new Machine({ scheduler, random, policy, machines: [], store }, 7), { password });
  await machine.start();
  return machine.ask('verify', { source }).finally(() => machine.kill());
}

function richStory(tell) {
  return tieredStory({ hosts: 1, keepsKeys: true, policy: { ...KEEP_ALL, historyKeepMs: 0 } }, async (cluster, a) => {
    cluster.doom(a);
    return tell(cluster, a, await richStore(cluster, a));
  });
}

test.each(Object.keys(HARMS))('with no replica left, any one object that is %s costs only its own blocks', (how) =>
  richStory(async (cluster, a, disks) => {
    a.kill();
    const names = cluster.store.names();
    expect(new Set(names.map((name) => name.split('/')[0]))).toEqual(new Set(['claims', 'disks', 'keys', 'manifests']));
    let costly = 0;
    for (const name of names) {
      const harmed = cluster.store.copy();
      HARMS[how](harmed.objects, name);
      for (const [source, versions] of Object.entries(disks)) {
        const proof = await verifyElsewhere(cluster, harmed.copy(), source);
        const { unreadable, missing, losses } = await restoreAndCompare(cluster, harmed.copy(), source, versions);
        expectNamed(losses, unreadable);
        expectNamed(proof.missing?.losses, unreadable);
        if (how === 'deleted') expect(missing).toEqual(proof.missing);
        // Blocks of noise take their full size in an object, and nothing else is as large as one.
        const heldBlocks = Math.floor(cluster.store.objects.get(name).length / BLOCK);
        for (const offsets of Object.values(unreadable)) expect(offsets.length, name).toBeLessThanOrEqual(heldBlocks);
        if (proof.missing) costly++;
      }
    }
    expect(costly).toBeGreaterThan(4);
  }),
);

test.each(Object.keys(HARMS).flatMap((how) => [false, true].map((restarts) => [how, restarts])))(
  'a replica mends any one object that is %s (after a restart: %s)',
  (how, restarts) =>
    richStory(async (cluster, a, disks) => {
      const [objects, drive] = [new Map(cluster.store.objects), a.disk.copy(true)];
      for (const name of [...objects.keys()]) {
        a.kill();
        await cluster.scheduler.sleep(100);
        [cluster.store.objects, a.disk] = [new Map(objects), drive.copy(true)];
        const wake = () => a.start().then(() => Promise.all(Object.keys(disks).map((disk) => tier(cluster, disk))));
        if (!restarts)
          await wake().then(() =>
            Promise.all(Object.keys(disks).map((disk) => a.ask('audit', { disk, depth: 'list' }))),
          );
        HARMS[how](cluster.store.objects, name);
        if (restarts) await wake();
        for (const disk of Object.keys(disks)) expect(await a.ask('scrub', { disk }), name).toMatchObject({ lost: 0 });
        for (const [source, versions] of Object.entries(disks)) {
          expect(await a.ask('scrub', { disk: source }), name).toMatchObject({ healed: 0, hasCheckedStore: true });
          const { unreadable, missing } = await restoreAndCompare(cluster, cluster.store.copy(), source, versions);
          expect([missing, ...Object.values(unreadable).flat()], name).toEqual([null]);
        }
        // What was there twice is so again.
        const count = (names, pattern) => names.filter((each) => pattern.test(each)).length;
        expect(count(cluster.store.names(), /^keys/)).toBe(2);
        expect(count(cluster.store.names(), /^manifests.*twin$/)).toBeGreaterThanOrEqual(2);
      }
    }),
);

test.each(['emptied', 'damaged'])('nothing is evicted that a store which was %s lacks, and it is stored again', (how) =>
  tieredStory({ keepsKeys: true, policy: structuredClone(KEEP_ALL) }, async (cluster, a) => {
    cluster.doom(...cluster.machines);
    const { disk, content } = await storedDisk(cluster, cluster.machines);
    await cluster.scheduler.sleep(10_000);
    const { objects } = cluster.store;
    if (how === 'emptied') objects.clear();
    else for (const name of objects.keys()) if (objects.get(name).length > BLOCK) HARMS.damaged(objects, name);
    cluster.policy.cache.diskBytes = 0;
    await cluster.until(() => cluster.machines.every(({ node }) => node.replicas.get(disk).storage.isEvicted(SIZE)));
    expect(await cluster.readAll(a, disk)).toEqual(content);
    await expectRestores(cluster, disk, content);
  }),
);

test('the only replica is not replaced by one that relies on an emptied store', () =>
  tieredStory({ hosts: 2, policy: KEEP_ALL }, async (cluster, a, b) => {
    const { disk, content } = await storedDisk(cluster, [a]);
    await cluster.scheduler.sleep(10_000);
    cluster.store.objects.clear();
    cluster.store.refusal = (kind) => kind === 'put' && 'no-space';
    await cluster.change(disk, { kind: 'add-member', host: b.id });
    const { after } = await b.ask('intake', { disk, as: 'member', parent: null });
    await cluster.ingest(b, await cluster.stream(a, { since: disk, after, mode: 'image' }), 'member');
    await cluster.until(() => b.node.replicas.get(disk).isVoter);
    const point = await a.ask('point', { disk });
    await cluster.scheduler.sleep(1000);
    a.kill();
    expect(await cluster.readAll(b, disk, point)).toEqual(content);
  }));

test('a lost object of evicted data is reported until it is put back, or its blocks are written anew', () =>
  tieredStory({ hosts: 1 }, async (cluster, a) => {
    cluster.doom(a);
    const { disk, content } = await storedDisk(cluster, [a]);
    await evicted(cluster);
    const { objects } = cluster.store;
    const name = cluster.store.names('disks/').find((each) => objects.get(each).length > 8 * BLOCK);
    const bytes = objects.get(name);
    const audit = async () => (await a.ask('audit', { disk, depth: 'list' })).losses;
    for (const each of [name, `${name}.twin`]) objects.delete(each);
    const [{ offset, length }] = (await audit()).ranges;
    expect((await verifyElsewhere(cluster, cluster.store.copy(), disk, a.password)).missing).toEqual({
      isOutdated: false,
      snapshots: [],
      losses: await audit(),
    });
    objects.set(name, bytes);
    expect(await audit()).toBeNull();
    await expectRestores(cluster, disk, content);

    objects.delete(name);
    a.cutPower();
    await a.start();
    await cluster.primary(disk);
    expect(await audit()).not.toBeNull();
    await fill(cluster, a, disk, content, { from: offset, to: offset + length, bytes: BLOCK });
    await tier(cluster, disk);
    expect(await audit()).toBeNull();
    await expectRestores(cluster, disk, content);
  }));

test('an empty store in the place of one with evicted data is waited out, unless the loss is accepted', () =>
  tieredStory({ hosts: 1 }, async (cluster, a) => {
    cluster.doom(a);
    const { disk, content } = await storedDisk(cluster, [a]);
    await evicted(cluster);
    await cluster.scheduler.sleep(10_000);
    const { store } = cluster;
    const right = store.objects;
    const audit = (acceptLoss) => a.ask('audit', { disk, depth: 'list', acceptLoss });
    store.objects = new Map();
    await fill(cluster, a, disk, content, { to: SIZE / 8 });
    const reading = cluster.readAll(a, disk);
    await expect(audit()).rejects.toThrow(/Check store.url.*--accept-loss/);
    await cluster.scheduler.sleep(20_000);
    expect(store.bytes()).toBeLessThan(SIZE / 4);
    store.objects = right;
    expect(await reading).toEqual(content);
    await tier(cluster, disk);
    await expectRestores(cluster, disk, content);

    await cluster.scheduler.sleep(10_000);
    store.objects = new Map();
    await fill(cluster, a, disk, content, { to: SIZE / 8 });
    await cluster.until(() => audit(true).catch(() => false));
    await tier(cluster, disk);
    const lost = { offset: SIZE / 8, length: SIZE - SIZE / 8 };
    await evicted(cluster);
    expect((await a.ask('scrub', { disk })).losses.ranges).toEqual([lost]);
    expect((await audit()).losses.ranges).toEqual([lost]);
    expect((await verifyElsewhere(cluster, store.copy(), disk, a.password)).missing.losses.ranges).toEqual([lost]);
    await fill(cluster, a, disk, content, { from: SIZE / 8 });
    await tier(cluster, disk);
    await expectRestores(cluster, disk, content);
  }));

test('where the headers of a log object are lost with it, restore gives the version and the snapshots before', () =>
  tieredStory({ hosts: 1 }, async (cluster, a) => {
    const { disk, content } = await storedDisk(cluster, [a]);
    await cluster.snapshot(disk, 'early');
    await tier(cluster, disk);
    const before = new Set(cluster.store.names());
    await fill(cluster, a, disk, Buffer.from(content), { to: SIZE / 8 });
    await cluster.snapshot(disk, 'late');
    await tier(cluster, disk);
    a.kill();
    const { objects } = cluster.store;
    const name = cluster.store.names('disks/').find((each) => !before.has(each) && objects.get(each).length > BLOCK);
    for (const each of [name, `${name}.twin`]) objects.delete(each);
    const { missing, read, finish } = await restore(cluster, disk);
    await finish();
    expect(missing).toEqual({ isOutdated: true, snapshots: ['late'], losses: null });
    for (const selector of [undefined, 'early']) expect(await read(selector)).toEqual(content);
  }));

test('a proof takes the key from the store, and its age reaches the log', () =>
  tieredStory({ hosts: 1, keepsKeys: true }, async (cluster, a) => {
    const { disk } = await storedDisk(cluster, [a]);
    const age = async () => (await a.ask('audit', { disk, depth: 'list' })).proofAgeMs;
    // An eviction would put the keys back.
    await evicted(cluster);
    await cluster.scheduler.sleep(10_000);
    for (const name of cluster.store.names('keys/')) cluster.store.objects.delete(name);
    await expect(a.ask('verify', { source: disk })).rejects.toThrow(/key/);
    expect(await age()).toBeNull();
    // As `status` does, which puts the keys back.
    await a.ask('probeStore');
    expect(await verifyElsewhere(cluster, cluster.store, disk, a.password)).toMatchObject({
      missing: null,
      isNoted: true,
    });
    await cluster.scheduler.sleep(60_000);
    expect(await age()).toBeGreaterThan(60_000);
    expect((await logOf(a, disk)).tier.proofAgeMs).toBeLessThan(62_000);
  }));

test('an idle disk finds and mends a loss by itself within the hour', () =>
  tieredStory({ hosts: 1, policy: KEEP_ALL }, async (cluster, a) => {
    const { disk, content } = await storedDisk(cluster, [a]);
    await cluster.scheduler.sleep(10_000);
    cluster.store.objects.delete(
      cluster.store.names('disks/').find((name) => cluster.store.objects.get(name).length > BLOCK),
    );
    a.kill();
    a.clockOffsetMs = 3_600_000;
    await a.start();
    await cluster.scheduler.sleep(610_000);
    await expectRestores(cluster, disk, content);
  }));

test('nothing is evicted under a key that the store has lost', () =>
  tieredStory({ hosts: 1, keepsKeys: true, policy: structuredClone(KEEP_ALL) }, async (cluster, a) => {
    const { disk, content } = await storedDisk(cluster, [a]);
    await cluster.scheduler.sleep(10_000);
    for (const name of cluster.store.names('keys/')) cluster.store.objects.delete(name);
    cluster.policy.cache.diskBytes = 0;
    await evicted(cluster);
    a.kill();
    await expectRestores(cluster, disk, content);
  }));

test('status mends the keys once on a host, however many disks it has, and an idle disk does so hourly', () =>
  tieredStory({ hosts: 2, keepsKeys: true }, async (cluster, a) => {
    for (let count = 0; count < 3; count++) await tier(cluster, await cluster.create([a], SIZE));
    await cluster.startReplicators();
    await cluster.scheduler.sleep(10_000);
    const keys = () => cluster.store.names('keys/');
    const mend = vi.spyOn(a.node.host.objects.keys, 'mend');
    cluster.store.objects.delete(keys()[0]);
    expect(await a.replicator.command('status')).toMatchObject({ healthy: true });
    expect([mend.mock.calls.length, keys().length]).toEqual([1, 2]);
    cluster.store.objects.delete(keys()[0]);
    a.kill();
    a.clockOffsetMs = 3_600_000;
    await a.start();
    await cluster.until(() => keys().length === 2, 610_000);
  }));
