import { expect, test, vi } from 'vitest';
import { LogSegment } from '../../../../node/engine/log/segment.ts';
import { systemError } from '../../disk.ts';
import { story } from '../../story.ts';
import { reportOf, seed, segmentsOf } from '../helpers.ts';

const SIZE = 256 * 1024;
const BLOCK = 4096;
const EVERYTHING = ['read', 'name', 'sync'];

const troubleOf = async (machine) => (await machine.ask('status')).trouble;
const isPrimary = (machine, disk) => machine.node.replicas.get(disk).consensus?.primary !== undefined;

/** A disk with data, and a client on the host of its primary. */
async function diskInUse(cluster, machines) {
  const disk = await cluster.create(machines, SIZE);
  const content = cluster.bytes(SIZE);
  await cluster.write(machines[0], disk, 0, content);
  const primary = await cluster.primary(disk);
  const device = await cluster.open(primary, disk);
  await cluster.scheduler.sleep(2000);
  /** Writes, flushes and reads for a while, and gives the longest that a round took. */
  const work = async (durationMs) => {
    let worstMs = 0;
    for (const end = cluster.scheduler.now + durationMs; cluster.scheduler.now < end;) {
      const [startedAt, at] = [cluster.scheduler.now, cluster.random.below(SIZE / BLOCK) * BLOCK];
      expect(await device.read(at, BLOCK)).toEqual(content.subarray(at, at + BLOCK));
      cluster.bytes(BLOCK).copy(content, at);
      await device.write(at, Buffer.from(content.subarray(at, at + BLOCK))).then(device.flush);
      worstMs = Math.max(worstMs, cluster.scheduler.now - startedAt);
      await cluster.scheduler.sleep(50);
    }
    return worstMs;
  };
  return { disk, content, primary, device, work };
}

test.each([
  ['hangs on reads', { hangs: ['read'] }, /hangs: a read/],
  ['hangs on syncs', { hangs: ['sync'] }, /hangs: a sync/],
  ['hangs on everything', { hangs: EVERYTHING }, /hangs/],
  ['crawls', { crawlMs: 1200 }, /is slow/],
  ['fails reads', { fails: ['read'], code: 'EIO' }, /fails: EIO/],
  ['has lost its device', { fails: EVERYTHING, code: 'ENXIO' }, /fails: ENXIO/],
  ['takes no writes', { fails: ['name', 'sync'], code: 'EROFS' }, /fails: EROFS/],
])('a primary whose drive %s makes way, says why, and comes back', (_, sickness, trouble) =>
  story({}, async (cluster, ...machines) => {
    const { disk, content, primary, work } = await diskInUse(cluster, machines);
    cluster.doom(primary);
    primary.drive.sickness = sickness;
    expect(await work(10_000)).toBeLessThan(6000);
    expect(await work(10_000)).toBeLessThan(200);
    expect(isPrimary(primary, disk)).toBe(false);
    expect(await troubleOf(primary)).toMatch(trouble);

    primary.drive.cure();
    await work(5000);
    expect(await troubleOf(primary)).toBeNull();
    // Not at once, in case the drive falls sick again.
    expect(isPrimary(primary, disk)).toBe(false);
    await cluster.until(async () => (await work(1000)) > 0 && isPrimary(primary, disk));
    expect(await cluster.readAll(primary, disk)).toEqual(content);
  }),
);

test('the drive of an idle host is found sick too', () =>
  story({ hosts: 1 }, async (cluster, a) => {
    a.drive.sickness = { hangs: ['sync'] };
    await cluster.until(async () => (await troubleOf(a)) !== null, 8000);
  }));

test('a drive whose every call hangs for a while is not called sound between them', () =>
  story({ hosts: 1 }, async (cluster, a) => {
    a.drive.sickness = { crawlMs: 3400 };
    await cluster.until(async () => (await troubleOf(a)) !== null);
    const end = cluster.scheduler.now + 15_000;
    await cluster.until(async () => (await troubleOf(a)) === null || cluster.scheduler.now > end);
    expect(await troubleOf(a)).not.toBeNull();
    a.drive.cure();
    await cluster.until(async () => (await troubleOf(a)) === null);
  }));

test('neither a pause of the process nor one slow sync makes a drive sick', () =>
  story({}, async (cluster, ...machines) => {
    const { primary, device } = await diskInUse(cluster, machines);
    const { drive } = primary.node.host;
    const flushed = device.write(0, cluster.bytes(BLOCK)).then(device.flush);
    await cluster.scheduler.sleep(0.3);
    primary.pause(20_000);
    await flushed;
    primary.drive.sickness = { hangs: ['sync'] };
    await device.write(0, cluster.bytes(BLOCK)).then(device.flush);
    await cluster.scheduler.sleep(2000);
    primary.drive.cure();
    await cluster.scheduler.sleep(1000);
    expect(drive.health).toBe('sound');
  }));

test('a slow drive keeps the primary where the others make no majority', () =>
  story({}, async (cluster, ...machines) => {
    const { disk, primary, work } = await diskInUse(cluster, machines);
    machines.find((machine) => machine !== primary).kill();
    primary.drive.sickness = { crawlMs: 1000 };
    await work(20_000);
    expect(await troubleOf(primary)).toMatch(/is slow/);
    expect(isPrimary(primary, disk)).toBe(true);
  }));

test.each(['full', 'dry'])('a primary whose host is %s makes way, and no write is refused', (room) =>
  story({}, async (cluster, ...machines) => {
    const { disk, primary, work } = await diskInUse(cluster, machines);
    primary.disk.room = room;
    expect(await work(5000)).toBeLessThan(2000);
    expect(isPrimary(primary, disk)).toBe(false);
  }),
);

test('the only replica of a disk outlives a drive that cannot be read for a while', () =>
  story({ hosts: 2 }, async (cluster, a, b) => {
    cluster.doom(a);
    const { disk, content, device } = await diskInUse(cluster, [a]);
    await seed(cluster, a, b, disk);
    a.drive.sickness = { fails: ['read'], code: 'EIO' };
    await cluster.until(() =>
      device.read(0, BLOCK).then(
        () => false,
        ({ code }) => code === 'damaged',
      ),
    );
    await cluster.change(disk, { kind: 'add-member', host: b.id });
    await cluster.scheduler.sleep(10_000);
    a.drive.cure();
    await cluster.until(() => b.node.replicas.get(disk).isVoter);
    await cluster.until(async () => !(await reportOf(a, disk)).hasLosses, 120_000);
    const point = await a.ask('point', { disk });
    await cluster.until(() => b.node.replicas.get(disk).volume.stable >= point.address);
    a.kill();
    expect(await cluster.readAll(b, disk, point)).toEqual(content);
  }));

test('a replica whose directory is deleted under the node is out of service, and is rebuilt in place', () =>
  story({}, async (cluster, a, b, c) => {
    cluster.doom(c);
    const disk = await cluster.create([a, b, c], SIZE);
    const content = cluster.bytes(SIZE);
    await cluster.write(a, disk, 0, content);
    await cluster.scheduler.sleep(10_000);
    await c.call((node) => node.host.platform.files.remove('/disks'));
    await cluster.until(async () => /is gone/.test((await reportOf(c, disk)).fault), 15_000);
    await seed(cluster, await cluster.primary(disk), c, disk);
    await cluster.write(a, disk, 0, content);
    await cluster.until(() => c.node.replicas.get(disk).isVoter);
  }));

test('a read error at a restart does not pass for the end of the log', () =>
  story({ hosts: 1 }, async (cluster, a) => {
    cluster.doom(a);
    const { disk, device } = await diskInUse(cluster, [a]);
    const data = cluster.bytes(SIZE / 8);
    // The mark of how far the log is synced has not been noted yet.
    await device.write(0, data).then(device.flush);
    const { synced } = a.node.replicas.get(disk).record.fields;
    a.cutPower();
    const { read } = LogSegment.prototype;
    const failing = vi.spyOn(LogSegment.prototype, 'read').mockImplementation(function (address, into) {
      return address >= synced ? Promise.reject(systemError('EIO', this.path)) : read.call(this, address, into);
    });
    await a.start().finally(() => failing.mockRestore());
    expect((await reportOf(a, disk)).fault).not.toBeNull();
    a.kill();
    await a.start();
    expect((await cluster.readAll(a, disk)).subarray(0, data.length)).toEqual(data);
  }));

test('the only replica of a disk comes back once its drive can be read again', () =>
  story({ hosts: 1 }, async (cluster, a) => {
    const { disk, content } = await diskInUse(cluster, [a]);
    cluster.doom(a);
    a.drive.sickness = { code: 'EIO', fails: ['read', 'inline read'] };
    await expect(a.call((node) => node.replicas.get(disk).restart())).rejects.toThrow('database cannot be read');
    await cluster.until(() => troubleOf(a));
    a.drive.cure();
    await cluster.until(() => a.node.replicas.get(disk).volume);
    expect(await cluster.readAll(a, disk)).toEqual(content);
  }));

test('a branch whose directory could not be made does not keep its parent for good', () =>
  story({ hosts: 1 }, async (cluster, a) => {
    const disk = await cluster.create([a], SIZE);
    await cluster.write(a, disk, 0, cluster.bytes(SIZE));
    const point = await cluster.snapshot(disk, 'start');
    await cluster.scheduler.sleep(2000);
    a.drive.sickness = { code: 'EROFS', fails: ['name'] };
    await expect(cluster.create([a], SIZE, { ...point, disk })).rejects.toThrow('EROFS');
    await cluster.scheduler.sleep(100);
    a.drive.cure();
    await a.ask('bury', { disk });
    await cluster.until(() => segmentsOf(a).length === 0);
  }));
