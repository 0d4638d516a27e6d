import { crc32 } from '@node-rs/crc32';
import { expect, test } from 'vitest';
import { FORMAT } from '../../../../node/api/format.ts';
import { story } from '../../story.ts';
import { cutOff, reportOf, seed, segmentsOf } from '../helpers.ts';

const SIZE = 256 * 1024;

test.each([
  ['killed', (cluster, primary) => primary.kill()],
  ['frozen', (cluster, primary) => primary.pause(60_000)],
  ['cut off', cutOff],
])('when the primary is %s, IO goes on within 2 simulated seconds', async (_, strike) => {
  for (let seed = 1; seed <= 30; seed++) {
    await story({ hosts: 4, seed }, async (cluster, a, b, c, outside) => {
      const disk = await cluster.create([a, b, c], SIZE);
      const device = await cluster.open(outside, disk);
      const primary = await cluster.primary(disk);
      const data = cluster.bytes(8192);
      await device.write(0, data);
      strike(cluster, primary);
      const struckAt = cluster.scheduler.now;
      expect(await device.read(0, 8192)).toEqual(data);
      await device.flush();
      expect(cluster.scheduler.now - struckAt).toBeLessThan(2000);
    });
  }
});

test('without a majority IO waits, and resumes by itself', () =>
  story({}, async (cluster, a, b, c) => {
    const disk = await cluster.create([a, b, c], SIZE);
    const device = await cluster.open(a, disk);
    b.kill();
    c.kill();
    await cluster.scheduler.sleep(1000);
    const settled = [];
    const requests = [device.write(0, cluster.bytes(100)), device.read(4096, 100)];
    for (const request of requests) request.finally(() => settled.push(request));
    await cluster.scheduler.sleep(120_000);
    expect(settled).toEqual([]);
    await c.start();
    await Promise.all(requests);
  }));

test('idle disks send nothing and set no timer, even while attached', () =>
  story({}, async (cluster, a, b, c) => {
    for (let count = 0; count < 20; count++) {
      const device = await cluster.open(a, await cluster.create([a, b, c], SIZE));
      await device.write(0, cluster.bytes(4096));
    }
    await cluster.scheduler.sleep(20_000);
    const before = { sent: cluster.network.sent, events: cluster.scheduler.events };
    await cluster.scheduler.sleep(600_000);
    expect(cluster.network.sent).toBe(before.sent);
    // Each host looks at its free space every two seconds, at its directory every ten and at what to scrub every
    // minute. A probe of its drive, every four, is four events. Each replica notes the age of its history once, in three.
    expect(cluster.scheduler.events - before.events).toBeLessThanOrEqual(3 * (300 + 60 + 10 + 150 * 4 + 20 * 3) + 1);
  }));

test('one slow follower does not slow the disk', () =>
  story({ hosts: 4 }, async (cluster, a, b, c, outside) => {
    const disk = await cluster.create([a, b, c], SIZE);
    const device = await cluster.open(outside, disk);
    const timeOfWrites = async () => {
      const startedAt = cluster.scheduler.now;
      for (let count = 0; count < 200; count++) await device.write(0, cluster.bytes(4096)).then(device.flush);
      return cluster.scheduler.now - startedAt;
    };
    const healthyMs = await timeOfWrites();
    const primary = await cluster.primary(disk);
    [a, b, c].find((machine) => machine !== primary).drive.slowness = 500;
    expect(await timeOfWrites()).toBeLessThan(1.5 * healthyMs);
  }));

test('the primary follows a client that moves, but not while another host is attached', () =>
  story({}, async (cluster, a, b, c) => {
    const disk = await cluster.create([a, b, c], SIZE);
    const work = async (device) => {
      for (let count = 0; count < 30; count++)
        await device.write(0, cluster.bytes(4096)).then(() => cluster.scheduler.sleep(100));
    };
    const source = await cluster.open(a, disk);
    await work(source);
    expect(await cluster.primary(disk)).toBe(a);
    const destination = await cluster.open(b, disk);
    await work(destination);
    expect((await cluster.primary(disk)).name).toBe(a.name);
    await source.close();
    await work(destination);
    expect((await cluster.primary(disk)).name).toBe(b.name);
  }));

test('a client whose answered write was lost gets an error from its next flush', () =>
  story({ hosts: 4 }, async (cluster, a, b, c, outside) => {
    const disk = await cluster.create([a, b, c], SIZE);
    const device = await cluster.open(outside, disk);
    await device.write(0, cluster.bytes(65_536));
    for (const machine of [a, b, c]) {
      for (const path of segmentsOf(machine)) machine.disk.names.get(path).unsynced.pop();
      machine.cutPower();
    }
    await Promise.all([a, b, c].map((machine) => machine.start()));
    await expect(device.flush()).rejects.toThrow(/have been lost/);
    expect(await cluster.readAll(outside, disk)).toEqual(Buffer.alloc(SIZE));
  }));

test('a delayed write does not land on a newer one from another host', () =>
  story({ hosts: 5 }, async (cluster, a, b, c, first, second) => {
    const disk = await cluster.create([a, b, c], SIZE);
    const stale = await cluster.open(first, disk);
    const bystander = await cluster.open(first, disk);
    let aborted = false;
    stale.device.onAbort = () => (aborted = true);
    for (const { name } of [a, b, c])
      cluster.network.stalled.set(`${first.name}>${name}`, cluster.scheduler.now + 5000);
    const unrelated = bystander.write(8192, cluster.bytes(4096));
    const outcome = expect(stale.write(0, cluster.bytes(4096))).rejects.toThrow();
    const newer = cluster.bytes(4096);
    await cluster.write(second, disk, 0, newer);
    await Promise.all([outcome, unrelated]);
    expect(aborted).toBe(true);
    expect((await cluster.readAll(second, disk)).subarray(0, 4096)).toEqual(newer);
  }));

test('a wiped host cannot help a replica that is behind to win', () =>
  story({}, async (cluster, a, b, c) => {
    const disk = await cluster.create([a, b, c], SIZE);
    c.kill();
    const data = cluster.bytes(SIZE);
    await cluster.write(a, disk, 0, data);
    a.kill();
    b.wipe();
    await Promise.all([b.start(), c.start()]);
    await seed(cluster, c, b, disk);
    await expect(cluster.open(c, disk)).rejects.toThrow(/no majority/);
    await a.start();
    expect(await cluster.readAll(c, disk)).toEqual(data);
    await cluster.until(() => b.node.replicas.get(disk).isVoter);
  }));

test('a host that returns after the horizon gets only the blocks that it missed, and the trims', () =>
  story({ policy: { historyKeepMs: 0 } }, async (cluster, a, b, c) => {
    const disk = await cluster.create([a, b, c], SIZE);
    const content = cluster.bytes(SIZE);
    await cluster.write(a, disk, 0, content);
    await cluster.scheduler.sleep(10_000);
    c.kill();
    const device = await cluster.open(a, disk);
    for (let count = 0; count < 200; count++) await device.write(0, content.fill(count + 1, 0, 8192).subarray(0, 8192));
    await device.zero(65_536, 65_536);
    content.fill(0, 65_536, 131_072);
    await cluster.until(() => a.disk.fileBytes() < 1.3 * SIZE);
    await c.start();
    const primary = await cluster.primary(disk);
    await cluster.until(async () => (await reportOf(primary, disk)).followers.some(({ needsImage }) => needsImage));
    expect(await seed(cluster, primary, c, disk)).toBeLessThan(16_384);
    expect(await cluster.readAll(c, disk, await primary.ask('point', { disk }))).toEqual(content);
  }));

test('an interrupted image resumes where it stopped, even after a power cut', () =>
  story({ hosts: 2, policy: { historyKeepMs: 0 } }, async (cluster, a, b) => {
    const disk = await cluster.create([a], 8 * SIZE);
    const content = cluster.bytes(8 * SIZE);
    for (let at = 0; at < content.length; at += 65_536)
      await cluster.write(a, disk, at, content.subarray(at, at + 65_536));
    await cluster.change(disk, { kind: 'expire' });
    await a.ask('collect', { disk });
    await b.ask('intake', { disk, as: 'member', parent: null });
    const image = await cluster.stream(a, { since: disk, after: 0, mode: 'image' });
    await expect(cluster.ingest(b, image.subarray(0, image.length * 0.75), 'member')).rejects.toThrow(/truncated/);
    b.cutPower();
    await b.start();
    expect((await reportOf(b, disk)).log).toBeNull();
    expect(await seed(cluster, a, b, disk)).toBeLessThan(image.length * 0.4);
    expect(await cluster.readAll(b, disk, await a.ask('point', { disk }))).toEqual(content);
  }));

test('a bad block is served from a peer and healed; with no good copy the read fails', () =>
  story({}, async (cluster, a, b, c) => {
    cluster.doom(a, b, c);
    const disk = await cluster.create([a, b, c], SIZE);
    const data = cluster.bytes(65_536);
    await cluster.write(a, disk, 0, data);
    const primary = await cluster.primary(disk);
    const rot = (machine) => machine.disk.rot(segmentsOf(machine)[0], 30_000);
    rot(primary);
    const device = await cluster.open(a, disk);
    expect(await device.read(0, 65_536)).toEqual(data);
    expect(await primary.ask('scrub', { disk })).toMatchObject({ healed: 0, lost: 0 });
    [a, b, c].forEach(rot);
    await expect(device.read(0, 65_536)).rejects.toMatchObject({ code: 'damaged' });
    expect(await device.read(0, 4096)).toEqual(data.subarray(0, 4096));
    expect(await primary.ask('scrub', { disk })).toMatchObject({ lost: 1 });
  }));

test('the background scrub heals a follower that nobody reads', () =>
  story({ policy: { scrubIntervalMs: 30_000 } }, async (cluster, a, b, c) => {
    cluster.doom(c);
    const disk = await cluster.create([a, b, c], SIZE);
    await cluster.write(a, disk, 0, cluster.bytes(65_536));
    await cluster.scheduler.sleep(2000);
    const { cached } = c.disk.names.get(segmentsOf(c)[0]);
    const good = cached.bytes[30_000];
    c.disk.rot(segmentsOf(c)[0], 30_000);
    await cluster.until(() => cached.bytes[30_000] === good, 120_000);
  }));

test('after a failed sync a replica does not count until it has been repaired', () =>
  story({}, async (cluster, a, b, c) => {
    const disk = await cluster.create([a, b, c], SIZE);
    const device = await cluster.open(a, disk);
    await cluster.scheduler.sleep(2000);
    const { token } = await reportOf(c, disk);
    c.disk.failsNextSync = true;
    const data = cluster.bytes(SIZE);
    await device.write(0, data).then(device.flush);
    await cluster.until(async () => (await reportOf(c, disk)).fault !== null);
    await cluster.until(async () => (await reportOf(c, disk)).fault === null);
    expect((await reportOf(c, disk)).token).not.toBe(token);
    c.cutPower();
    await c.start();
    expect(await cluster.readAll(c, disk, await (await cluster.primary(disk)).ask('point', { disk }))).toEqual(data);
  }));

test('one damaged slot of the record forgets no vote', () =>
  story({}, async (cluster, a, b, c) => {
    const disk = await cluster.create([a, b, c], SIZE);
    await cluster.primary(disk);
    await cluster.scheduler.sleep(2000);
    const { record, storage } = b.node.replicas.get(disk);
    for (const position of [20, 4096 + 20]) {
      b.kill();
      b.disk.rot(`${storage.directory}/replica`, position);
      await b.start();
      expect(b.node.replicas.get(disk).record.fields).toEqual(record.fields);
      b.disk.rot(`${storage.directory}/replica`, position);
    }
  }));

test('a full majority refuses data, and still reads, trims and flushes', () =>
  story({}, async (cluster, a, b, c) => {
    const disk = await cluster.create([a, b, c], SIZE);
    const data = cluster.bytes(SIZE);
    await cluster.write(a, disk, 0, data);
    const device = await cluster.open(a, disk);
    c.disk.room = 'full';
    for (let count = 0; count < 5; count++) await device.write(0, data.subarray(0, 4096));
    b.disk.room = 'full';
    await cluster.until(() =>
      device.write(0, data.subarray(0, 4096)).then(
        () => false,
        ({ code }) => code === 'no-space',
      ),
    );
    await device.zero(0, 8192).then(device.flush);
    expect(await device.read(0, SIZE)).toEqual(data.fill(0, 0, 8192));
    b.disk.room = c.disk.room = 'ample';
    await cluster.scheduler.sleep(1000);
    await device.write(0, data);
  }));

test('force goes on from a minority, and the old majority freezes with its data', () =>
  story({}, async (cluster, a, b, c) => {
    const disk = await cluster.create([a, b, c], SIZE);
    const [older, newer] = [cluster.bytes(SIZE), cluster.bytes(SIZE)];
    await cluster.write(a, disk, 0, older);
    await cluster.scheduler.sleep(1000);
    c.kill();
    await cluster.write(a, disk, 0, newer);
    a.kill();
    b.kill();
    await c.start();
    await c.ask('force', { disk });
    expect(await cluster.readAll(c, disk)).toEqual(older);
    await a.start();
    await a.ask('primary', { disk }).catch(() => {});
    const { condition, log } = await reportOf(a, disk);
    expect(condition).toBe('frozen');
    expect(await cluster.readAll(a, disk, log.head)).toEqual(newer);
  }));

test('a newer format is refused, and no file changes', () =>
  story({ hosts: 1 }, async (cluster, a) => {
    await cluster.write(a, await cluster.create([a], SIZE), 0, cluster.bytes(4096));
    await cluster.scheduler.sleep(10_000);
    const snapshot = () =>
      a.disk.filePaths().map((path) => [path, a.disk.names.get(path).cached.bytes.toString('hex')]);
    for (const path of a.disk.filePaths()) {
      a.kill();
      const { bytes } = a.disk.names.get(path).cached;
      const original = Buffer.from(bytes);
      bytes.writeUInt32LE(FORMAT + 1, 4);
      bytes.writeUInt32LE(crc32(bytes.subarray(4, 12 + bytes.readUInt32LE(8))), 0);
      const before = snapshot();
      await expect(a.start()).rejects.toThrow(new RegExp(`format version ${FORMAT + 1}.*Upgrade`));
      expect(snapshot()).toEqual(before);
      original.copy(bytes);
    }
  }));

test('a client attaches though every data message takes over a second', () =>
  story({ hosts: 2 }, async (cluster, host, far) => {
    const disk = await cluster.create([host], SIZE);
    const send = cluster.network.send.bind(cluster.network);
    cluster.network.send = (...message) =>
      cluster.scheduler.after(message[2] === 'bulk' ? 1200 : 0, () => send(...message));
    const data = cluster.bytes(SIZE);
    await cluster.write(far, disk, 0, data);
    expect(await cluster.readAll(host, disk)).toEqual(data);
  }));

test('a learner that caught up while its primary had no space gets its vote later, though the disk is idle', () =>
  story({ hosts: 2 }, async (cluster, a, b) => {
    const disk = await cluster.create([a], SIZE);
    await cluster.change(disk, { kind: 'add-member', host: b.id });
    const { primary } = a.node.replicas.get(disk).consensus;
    primary.command = () => {
      throw Object.assign(new Error('Full.'), { code: 'no-space' });
    };
    await seed(cluster, a, b, disk);
    await cluster.scheduler.sleep(30_000);
    expect(b.node.replicas.get(disk).isVoter).toBe(false);
    delete primary.command;
    await cluster.until(() => b.node.replicas.get(disk).isVoter);
  }));

test.each([
  [{ kind: 'set-target', target: 2 }, 'not-primary'],
  [{ kind: 'remove' }, 'unavailable'],
])('when the primary ends during the change %o, only a repeatable one invites another try', (change, code) =>
  story({ hosts: 3 }, async (cluster) => {
    const disk = await cluster.create(cluster.machines, SIZE);
    const host = await cluster.primary(disk);
    const { primary } = host.node.replicas.get(disk).consensus;
    const command = primary.command.bind(primary);
    primary.command = (entry) => (command(entry), primary.end());
    await expect(host.ask('change', { disk, change })).rejects.toMatchObject({ code });
  }),
);

test('force is refused if the log has lost the entries that the operator was told of', () =>
  story({ hosts: 1 }, async (cluster, a) => {
    const disk = await cluster.create([a], 2 ** 20);
    await cluster.primary(disk);
    const [{ log }] = await a.ask('replicas');
    const { end, term } = log;
    await expect(a.ask('force', { disk, seen: { end: end + 1, term } })).rejects.toThrow('was not forced');
    await expect(a.ask('force', { disk, seen: { end, term: term - 1 } })).rejects.toThrow('was not forced');
    await cluster.write(a, disk, 0, cluster.bytes(4096));
    await a.ask('force', { disk, seen: { end, term } });
  }));
