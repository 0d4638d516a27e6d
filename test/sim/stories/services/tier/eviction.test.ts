import { expect, test, vi } from 'vitest';
import { FRAME_BYTES } from '../../../../../node/platform/store/sealed.ts';
import { SMALL_LIMITS } from '../../../machine.ts';
import { Store } from '../../../store.ts';
import { evicted, expectRestores, fill, holdBack, KiB, logOf, SIZE, storedDisk, tier, tieredStory } from './helpers.ts';

async function seed(cluster, disk, target) {
  await cluster.change(disk, { kind: 'add-member', host: target.id });
  const { after } = await target.ask('intake', { disk, as: 'member', parent: null });
  const image = await cluster.stream(await cluster.primary(disk), { since: disk, after, mode: 'image' });
  await cluster.ingest(target, image, 'member');
  await cluster.primary(disk);
  await cluster.until(() => target.node.replicas.get(disk).isVoter);
  return image.length;
}

test('a disk ten times the cache keeps within it, and every version of its history stays readable', () =>
  tieredStory({ policy: { cache: { memoryBytes: 64 * KiB, diskBytes: 400 * KiB } } }, async (cluster, a, b) => {
    const disk = await cluster.create(cluster.machines, 4 * SIZE);
    await tier(cluster, disk);
    const content = await fill(cluster, a, disk, Buffer.alloc(4 * SIZE));
    const [point, before] = [await a.ask('point', { disk }), Buffer.from(content)];
    await fill(cluster, a, disk, content, { bytes: 4 * KiB, step: 16 * KiB });
    await tier(cluster, disk);
    b.cutPower();
    await b.start();
    await cluster.primary(disk);
    expect(await cluster.readAll(a, disk)).toEqual(content);
    expect(await cluster.readAll(b, disk, point)).toEqual(before);
    await cluster.scheduler.sleep(3000);
    for (const machine of cluster.machines) expect(machine.disk.fileBytes()).toBeLessThan(420 * KiB);
  }));

test('followers expire evicted history without reading it from the store', () =>
  tieredStory({ policy: { historyMaxBytes: SIZE } }, async (cluster) => {
    const { disk, content } = await storedDisk(cluster, cluster.machines);
    await evicted(cluster);
    const primary = await cluster.primary(disk);
    await cluster.scheduler.sleep(5000);
    const read = [];
    // What is written from here on is read back as it is evicted.
    const old = new Map(cluster.store.objects);
    cluster.store.gate = (kind, name, machine) => {
      const isData = old.get(name)?.length > 8 * KiB;
      if (kind === 'get' && isData && machine !== primary) read.push(name);
    };
    await fill(cluster, primary, disk, content, { to: SIZE / 3 });
    await cluster.until(() => cluster.machines.every(({ node }) => node.replicas.get(disk).storage.floor > SIZE / 4));
    expect(read).toEqual([]);
  }));

test('a sequential reader gets large requests, and a second reading none', () =>
  tieredStory({ hosts: 1, policy: { cache: { memoryBytes: 2 * SIZE, diskBytes: 0 } } }, async (cluster, a) => {
    const { disk, content } = await storedDisk(cluster, [a]);
    await evicted(cluster);
    cluster.store.latencyMs = 50;
    const device = await cluster.open(a, disk);
    const readAll = async () => {
      const startedAt = cluster.scheduler.now;
      for (let at = 0; at < SIZE; at += 16 * KiB)
        expect(await device.read(at, 16 * KiB)).toEqual(content.subarray(at, at + 16 * KiB));
      return cluster.scheduler.now - startedAt;
    };
    // One at a time, its 22 objects would take two requests of 60 ms each.
    expect(await readAll()).toBeLessThan(1500);
    const { get } = cluster.store.requests;
    await readAll();
    expect(cluster.store.requests.get).toBe(get);
  }));

test('a new replica copies nothing that the store has, not even the history, and can serve all of it', () =>
  tieredStory({ hosts: 2, policy: { cache: { memoryBytes: 0, diskBytes: 2 ** 30 } } }, async (cluster, a, b) => {
    const { disk, content } = await storedDisk(cluster, [a]);
    const [point, before] = [await a.ask('point', { disk }), Buffer.from(content)];
    await fill(cluster, a, disk, content);
    await tier(cluster, disk);
    const fetched = [];
    cluster.store.gate = (kind, name, machine) => void (kind === 'get' && machine === b && fetched.push(name));
    expect(await seed(cluster, disk, b)).toBeLessThan(SIZE / 20);
    expect(b.disk.fileBytes()).toBeLessThan(SIZE / 20);
    expect(fetched).toEqual([]);
    await cluster.change(disk, { kind: 'transfer', host: b.id });
    expect(await cluster.readAll(b, disk)).toEqual(content);
    await cluster.change(disk, { kind: 'rollback', point, keepAs: 'left' });
    expect(await cluster.readAll(b, disk)).toEqual(before);
    await tier(cluster, disk);
    await expectRestores(cluster, disk, before);
  }));

test('a replica that was away gets evicted entries through the primary', () =>
  tieredStory({}, async (cluster, a, b, c) => {
    const { disk, content } = await storedDisk(cluster, cluster.machines);
    c.kill();
    await fill(cluster, a, disk, content);
    await evicted(cluster, [a, b]);
    await c.start();
    await cluster.primary(disk);
    const { head } = await logOf(a, disk);
    await cluster.until(async () => (await logOf(c, disk)).durable >= head.address);
    expect(await cluster.readAll(c, disk, head)).toEqual(content);
  }));

test.each([0, 3_600_000])(
  'a copy has all the data, and outlives the disk, with history kept for %i ms',
  (historyKeepMs) =>
    tieredStory({ hosts: 2, policy: { historyKeepMs } }, async (cluster, a, b) => {
      const { disk, content } = await storedDisk(cluster, [a]);
      await evicted(cluster, [a]);
      const image = await cluster.stream(a, { since: disk, after: 0, mode: 'image' });
      await expect(cluster.ingest(b, image)).rejects.toThrow(/leaves out data/);
      await cluster.ingest(b, await cluster.stream(a, { since: disk }));
      await cluster.change(disk, { kind: 'remove' });
      await cluster.until(() => cluster.store.names().length === 0);
      const point = await b.ask('point', { disk });
      const branch = await cluster.create([b], SIZE, { ...point, disk });
      expect(await cluster.readAll(b, branch)).toEqual(content);
      expect((await logOf(b, branch)).tier).toBeNull();
    }),
);

test('a branch from before its parent was tiered keeps its data local', () =>
  tieredStory({ hosts: 1, policy: { historyKeepMs: 0 } }, async (cluster, a) => {
    const parent = await cluster.create([a], SIZE);
    const content = await fill(cluster, a, parent, Buffer.alloc(SIZE));
    const branch = await cluster.branch([a], parent);
    await tier(cluster, parent);
    const later = await fill(cluster, a, parent, Buffer.from(content));
    await tier(cluster, parent);
    await cluster.until(() => a.disk.fileBytes() < 1.25 * SIZE);
    expect(await cluster.readAll(a, parent)).toEqual(later);
    await cluster.change(parent, { kind: 'remove' });
    await cluster.until(() => cluster.store.names().length === 0);
    expect(await cluster.readAll(a, branch)).toEqual(content);
  }));

test("a removed parent's files stay while the store is down", () =>
  tieredStory({ hosts: 1, policy: { cache: { memoryBytes: 0, diskBytes: 2 ** 30 } } }, async (cluster, a) => {
    const { disk: parent, content } = await storedDisk(cluster, [a]);
    const branch = await cluster.branch([a], parent);
    await tier(cluster, branch);
    await cluster.scheduler.sleep(10_000);
    cluster.store.failing = 1;
    await cluster.change(parent, { kind: 'remove' });
    await cluster.scheduler.sleep(20_000);
    expect(a.disk.fileBytes()).toBeGreaterThan(SIZE);
    expect(await cluster.readAll(a, branch)).toEqual(content);
    cluster.store.failing = 0;
    await evicted(cluster);
    expect(await cluster.readAll(a, branch)).toEqual(content);
  }));

test('a host that is set to another store evicts nothing', () =>
  tieredStory({}, async (cluster, a, b, c) => {
    const { store } = cluster;
    c.kill();
    cluster.store = new Store(cluster);
    await c.start();
    cluster.store = store;
    const { disk, content } = await storedDisk(cluster, cluster.machines);
    await evicted(cluster, [a, b]);
    await cluster.scheduler.sleep(10_000);
    expect(await cluster.readAll(c, disk, await a.ask('point', { disk }))).toEqual(content);
  }));

test('a damaged block comes back from the store when no peer has it', () =>
  tieredStory({ hosts: 1, policy: { cache: { memoryBytes: 0, diskBytes: 2 ** 30 } } }, async (cluster, a) => {
    cluster.doom(a);
    const { disk, content } = await storedDisk(cluster, [a]);
    a.disk.rot(a.disk.filePaths().filter((path) => path.endsWith('.log'))[2], 10_000);
    expect(await a.ask('scrub', { disk })).toMatchObject({ healed: 1, lost: 0 });
    cluster.store.failing = 1;
    expect(await cluster.readAll(a, disk)).toEqual(content);
  }));

test.each([0, 3_600_000])(
  'scrub writes again what the store has lost or damaged, with history kept for %i ms',
  (historyKeepMs) =>
    tieredStory(
      { hosts: 1, policy: { historyKeepMs, cache: { memoryBytes: 0, diskBytes: 2 ** 30 } } },
      async (cluster, a) => {
        cluster.doom(a);
        const { disk, content } = await storedDisk(cluster, [a]);
        await cluster.scheduler.sleep(10_000);
        await a.ask('collect', { disk });
        const names = cluster.store.names('disks/');
        for (const [index, name] of names.entries()) {
          if (index % 3 === 0) cluster.store.objects.delete(name);
          else cluster.store.objects.get(name)[70] ^= 1;
        }
        const { healed, lost } = await a.ask('scrub', { disk });
        expect([healed >= SIZE / (64 * KiB), lost]).toEqual([true, 0]);
        expect(await a.ask('scrub', { disk })).toMatchObject({ healed: 0, lost: 0 });
        await expectRestores(cluster, disk, content);
      },
    ),
);

test('an evicted object that is changed, swapped or gone gives an error, and scrub says so', () =>
  tieredStory({ hosts: 1 }, async (cluster, a) => {
    cluster.doom(a);
    const { disk, content } = await storedDisk(cluster, [a]);
    await evicted(cluster);
    const { objects } = cluster.store;
    const [changed, swapped, gone, other] = cluster.store
      .names('disks/')
      .filter((name) => objects.get(name).length > 32 * KiB);
    objects.get(changed)[1000] ^= 1;
    objects.set(swapped, objects.get(other));
    objects.delete(gone);
    const device = await cluster.open(a, disk);
    let failed = 0;
    for (let at = 0; at < SIZE; at += 16 * KiB) {
      const bytes = await device.read(at, 16 * KiB).catch((error) => void expect(error.code).toBe('damaged'));
      if (bytes) expect(bytes).toEqual(content.subarray(at, at + 16 * KiB));
      else failed++;
    }
    expect(failed).toBeGreaterThanOrEqual(6);
    expect(failed).toBeLessThanOrEqual(12);
    expect(await a.ask('scrub', { disk })).toMatchObject({ lost: 3 });
  }));

test('the last segment is evicted too when another entry comes between its upload and the news of that', () =>
  tieredStory({ hosts: 1 }, async (cluster, a) => {
    const disk = await cluster.create([a], SIZE);
    await tier(cluster, disk);
    await cluster.scheduler.sleep(10_000);
    const { reached, release } = holdBack(cluster, (kind) => kind === 'put');
    await fill(cluster, a, disk, Buffer.alloc(SIZE), { to: 32 * KiB });
    await reached;
    await cluster.change(disk, { kind: 'limit', limits: { iops: 1000 } });
    release();
    await cluster.until(() => a.disk.fileBytes() < 16 * KiB);
    await cluster.scheduler.sleep(10_000);
    const { put } = cluster.store.requests;
    await cluster.scheduler.sleep(60_000);
    expect(cluster.store.requests.put).toBe(put);
  }));

/** A parent and its branch, all stored and nothing evicted. `b` is the first voter of the branch only. */
function familyStory(tell) {
  // An object of one frame is always read whole.
  const limits = { ...SMALL_LIMITS, segmentBytes: 4 * FRAME_BYTES };
  return tieredStory(
    { hosts: 2, limits, policy: { cache: { memoryBytes: 0, diskBytes: 2 ** 30 } } },
    async (cluster, a, b) => {
      const { disk } = await storedDisk(cluster, [a, b]);
      await cluster.until(async () => (await logOf(b, disk)).durable >= (await logOf(a, disk)).head.address);
      await tier(cluster, await cluster.branch([b, a], disk));
      await cluster.scheduler.sleep(10_000);
      return tell(cluster, a, b);
    },
  );
}

test("a branch's first voter reads whole what the parent beside it has checked only the ends of", () =>
  familyStory(async (cluster, a, b) => {
    const large = cluster.store.names('disks/').filter((name) => cluster.store.objects.get(name).length > FRAME_BYTES);
    expect(large.length).toBeGreaterThan(4);
    const get = vi.spyOn(b.node.host.objects, 'get');
    cluster.policy.cache.diskBytes = 0;
    await cluster.until(() => b.disk.fileBytes() < 32 * KiB);
    expect(get.mock.calls.map(([name]) => name)).toEqual(expect.arrayContaining(large));
  }));

test('the keys are checked once for a segment, however many branches share it', () =>
  familyStory(async (cluster, a) => {
    const mend = vi.spyOn(a.node.host.objects.keys, 'mend');
    const segments = () => a.disk.filePaths().filter((path) => path.endsWith('.log')).length;
    const before = segments();
    cluster.policy.cache.diskBytes = 0;
    await evicted(cluster);
    await cluster.scheduler.sleep(5000);
    expect(mend.mock.calls.length).toBeGreaterThan(0);
    expect(mend.mock.calls.length).toBeLessThanOrEqual(before - segments());
  }));

test('a branch that is not tiered can be branched after its parent has evicted what came later', () =>
  tieredStory({ hosts: 1 }, async (cluster, a) => {
    const disk = await cluster.create([a], SIZE);
    const content = await fill(cluster, a, disk, Buffer.alloc(SIZE), { to: SIZE / 8 });
    const branch = await cluster.branch([a], disk);
    await fill(cluster, a, disk, Buffer.alloc(SIZE), { to: SIZE / 2 });
    await tier(cluster, disk);
    await cluster.until(() => a.node.replicas.get(disk).storage.manifest.evicted);
    expect(await cluster.readAll(a, await cluster.branch([a], branch))).toEqual(content);
  }));
