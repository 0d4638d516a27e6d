import { expect, test } from 'vitest';
import { DamagedDatabase } from '../../../../../node/platform/format.ts';
import { story } from '../../../story.ts';

const SIZE = 128 * 1024;

const headOf = async (machine, disk) => (await machine.ask('replicas', { disks: [disk] }))[0]?.log?.head;
const contentOf = async (cluster, machine, disk) => cluster.readAll(machine, disk, await headOf(machine, disk));

async function collect(cluster, machine, disk) {
  await cluster.change(disk, { kind: 'expire' });
  await machine.ask('collect', { disk });
}

test('a stream copies a disk, and one from a version brings the copy up to date', () =>
  story({ hosts: 2 }, async (cluster, source, target) => {
    const disk = await cluster.create([source], SIZE);
    const content = cluster.bytes(SIZE);
    await cluster.write(source, disk, 0, content);
    const whole = await cluster.stream(source, { since: disk });
    const { version } = await cluster.ingest(target, whole);
    await cluster.write(source, disk, 5000, content.fill(7, 5000, 6000).subarray(5000, 6000));
    const delta = await cluster.stream(source, { since: version });
    expect(delta.length).toBeLessThan(8192);
    for (const stream of [delta, delta, whole]) await cluster.ingest(target, stream);
    expect(await headOf(target, disk)).toEqual(await headOf(source, disk));
    expect(await contentOf(cluster, target, disk)).toEqual(content);
    await expect(cluster.ingest(source, delta)).rejects.toMatchObject({ code: 'conflict' });
  }));

test('an image whose map takes long to walk is never silent for long', () =>
  story({ hosts: 2, policy: { historyKeepMs: 0 } }, async (cluster, source, target) => {
    const disk = await cluster.create([source], 2 ** 40);
    const data = cluster.bytes(4 * 4096);
    for (let index = 0; index < 64; index++) await cluster.write(source, disk, index * 2 ** 30, data);
    await collect(cluster, source, disk);
    source.node.host.resources.pages.stored.clear();
    source.drive.slowness = 5000;
    const [pieces, times] = [[], [cluster.scheduler.now]];
    await source.call(async (node) => {
      for await (const piece of await node.stream({
        since: disk,
        mode: 'once',
        signal: new AbortController().signal,
      })) {
        pieces.push(piece);
        times.push(cluster.scheduler.now);
      }
    });
    const firstBlocks = pieces.findIndex((piece) => piece.includes(data.subarray(0, 4096)));
    expect(times[firstBlocks + 1] - times[0]).toBeGreaterThan(20_000);
    const gaps = times.slice(1, firstBlocks + 2).map((time, index) => time - times[index]);
    expect(Math.max(...gaps)).toBeLessThan(12_000);
    await cluster.ingest(target, Buffer.concat(pieces));
    const { read } = await cluster.open(target, disk, await headOf(target, disk));
    expect(await read(63 * 2 ** 30, data.length)).toEqual(data);
  }));

test('an image that is aborted leaves no scratch file, and never passes for whole', () =>
  story({ hosts: 1, policy: { historyKeepMs: 0 } }, async (cluster, source) => {
    const disk = await cluster.create([source], 4 * SIZE);
    await cluster.write(source, disk, 0, cluster.bytes(4 * SIZE));
    await collect(cluster, source, disk);
    const hasScratch = () => source.disk.filePaths().some((path) => path.endsWith('.scratch'));
    const aborter = new AbortController();
    const records = await source.call(async (node) => {
      const stream = await node.stream({ since: disk, mode: 'once', signal: aborter.signal });
      const iterator = stream[Symbol.asyncIterator]();
      while (!hasScratch()) expect((await iterator.next()).done).toBe(false);
      aborter.abort();
      return iterator;
    });
    await cluster.until(() => !hasScratch());
    await expect(source.call(() => records.next())).rejects.toThrow(/abort/);
  }));

test('a copy takes, and restarts with, a stream that spans many checkpoints', () =>
  story({ hosts: 2, policy: { historyKeepMs: 60_000 } }, async (cluster, source, target) => {
    const disk = await cluster.create([source], SIZE);
    await cluster.write(source, disk, 0, cluster.bytes(SIZE));
    await cluster.scheduler.sleep(120_000);
    for (let count = 0; count < 30; count++) await cluster.write(source, disk, 0, cluster.bytes(SIZE));
    await cluster.ingest(target, await cluster.stream(source, { since: disk }));
    target.cutPower();
    await target.start();
    expect(await contentOf(cluster, target, disk)).toEqual(await cluster.readAll(source, disk));
  }));

test('a stream that leaves a gap, or is of a collected version, is refused', () =>
  story({ hosts: 2, policy: { historyKeepMs: 60_000 } }, async (cluster, source, target) => {
    const disk = await cluster.create([source], SIZE);
    const whole = await cluster.stream(source, { since: disk });
    await cluster.write(source, disk, 0, cluster.bytes(4096));
    const { version } = await headOf(source, disk);
    await cluster.write(source, disk, 0, cluster.bytes(4096));
    const delta = await cluster.stream(source, { since: version });
    await expect(cluster.ingest(target, delta)).rejects.toMatchObject({ code: 'conflict' });
    expect(await target.ask('replicas')).toEqual([]);
    await cluster.ingest(target, whole);
    await expect(cluster.ingest(target, delta)).rejects.toMatchObject({ code: 'conflict' });
    expect((await headOf(target, disk)).version).toBe(disk);
    await cluster.scheduler.sleep(120_000);
    await expect(cluster.stream(source, { since: version })).rejects.toMatchObject({ code: 'not-found' });
  }));

test.each(['entries', 'an image'])('a stream of %s that is cut or damaged anywhere changes nothing', (kind) =>
  story({ hosts: 2, policy: { historyKeepMs: kind === 'entries' ? 2 ** 30 : 0 } }, async (cluster, source, target) => {
    const disk = await cluster.create([source], SIZE);
    const [before, after] = [cluster.bytes(SIZE), cluster.bytes(SIZE)];
    await cluster.write(source, disk, 0, before);
    const { version } = await cluster.snapshot(disk, 'copied');
    await cluster.ingest(target, await cluster.stream(source, { since: disk }));
    await cluster.write(source, disk, 0, after.subarray(0, SIZE / 2));
    await collect(cluster, source, disk);
    await cluster.write(source, disk, SIZE / 2, after.subarray(SIZE / 2));
    const delta = await cluster.stream(source, { since: version });
    const fileBytes = target.disk.fileBytes();
    const places = [
      0,
      1,
      20,
      200,
      delta.length - 1,
      ...Array.from({ length: 40 }, () => cluster.random.below(delta.length)),
    ];
    for (const place of places) {
      const flipped = Buffer.from(delta);
      flipped[place] ^= 4;
      for (const bad of [delta.subarray(0, place), flipped]) {
        await expect(cluster.ingest(target, bad)).rejects.toMatchObject({ code: 'invalid' });
        expect((await headOf(target, disk)).version).toBe(version);
      }
    }
    await expect(cluster.ingest(target, Buffer.concat([delta, delta]))).rejects.toThrow(/follows its end/);
    expect(target.disk.fileBytes()).toBe(fileBytes);
    expect(await contentOf(cluster, target, disk)).toEqual(before);
    await cluster.ingest(target, delta);
    expect(await contentOf(cluster, target, disk)).toEqual(after);
  }),
);

test('a power cut at any moment of taking in an image leaves a version that the source had', async () => {
  for (let operation = 0, crashed = true; crashed; operation++) {
    await story({ hosts: 2, seed: operation, policy: { historyKeepMs: 0 } }, async (cluster, source, target) => {
      const disk = await cluster.create([source], SIZE);
      const contents = new Map();
      const write = async (offset, length) => {
        await cluster.write(source, disk, offset, cluster.bytes(length));
        contents.set((await headOf(source, disk)).version, await cluster.readAll(source, disk));
      };
      await write(0, SIZE);
      await cluster.ingest(target, await cluster.stream(source, { since: disk }));
      await write(0, SIZE / 2);
      await collect(cluster, source, disk);
      await write(8192, 20_000);
      const whole = await cluster.stream(source, { since: disk });
      let left = operation;
      target.disk.onOperation = () => left-- === 0 && target.cutPower();
      crashed = await cluster.ingest(target, whole).then(
        () => false,
        () => true,
      );
      left = -1;
      target.cutPower();
      await target.start();
      expect(await contentOf(cluster, target, disk)).toEqual(contents.get((await headOf(target, disk)).version));
      await cluster.ingest(target, whole);
      expect(await contentOf(cluster, target, disk)).toEqual([...contents.values()].at(-1));
    });
  }
});

test('a followed stream keeps a copy current, which can be branched when the source is gone', () =>
  story({ hosts: 2 }, async (cluster, source, target) => {
    const disk = await cluster.create([source], SIZE);
    const { after } = await target.ask('intake', { disk, as: 'copy', parent: null });
    const stop = new AbortController();
    const records = await source.call((node) =>
      node.stream({ since: disk, after, mode: 'follow', signal: stop.signal }),
    );
    const following = target.call((node) => node.ingest(records, 'copy')).catch((error) => error.name);
    const content = cluster.bytes(SIZE);
    for (const offset of [0, SIZE / 2]) {
      await cluster.write(source, disk, offset, content.subarray(offset, offset + SIZE / 2));
      await cluster.until(async () => (await headOf(target, disk))?.version === (await headOf(source, disk)).version);
    }
    stop.abort();
    expect(await following).toBe('AbortError');
    source.kill();
    const branch = await cluster.create([target], SIZE, { ...(await target.ask('point', { disk })), disk });
    expect(await cluster.readAll(target, branch)).toEqual(content);
  }));

test('the stream of a branch holds its whole content, though its parent has been removed', () =>
  story({ hosts: 2 }, async (cluster, source, target) => {
    const parent = await cluster.create([source], SIZE);
    const content = cluster.bytes(SIZE);
    await cluster.write(source, parent, 0, content);
    const branch = await cluster.branch([source], parent);
    await cluster.write(source, parent, 0, cluster.bytes(SIZE));
    await cluster.write(source, branch, 0, content.fill(9, 0, 5000).subarray(0, 5000));
    await cluster.change(parent, { kind: 'remove' });
    await cluster.until(() => source.disk.fileBytes() < 1.4 * SIZE);
    await cluster.ingest(target, await cluster.stream(source, { since: branch }));
    expect(await contentOf(cluster, target, branch)).toEqual(content);
  }));

test('a copy refuses the stream of a disk that was forced from an earlier version', () =>
  story({ hosts: 4 }, async (cluster, a, b, c, target) => {
    const disk = await cluster.create([a, b, c], SIZE);
    c.kill();
    await cluster.write(a, disk, 0, cluster.bytes(SIZE));
    await cluster.ingest(target, await cluster.stream(a, { since: disk }));
    a.kill();
    b.kill();
    await c.start();
    await c.ask('force', { disk });
    await cluster.write(c, disk, 0, cluster.bytes(4096));
    await expect(cluster.ingest(target, await cluster.stream(c, { since: disk }))).rejects.toThrow(/forced/);
  }));

test('a damaged copy is replaced by the next stream, and its files go', () =>
  story({ hosts: 2 }, async (cluster, source, target) => {
    cluster.doom(target);
    const disk = await cluster.create([source], SIZE);
    await cluster.write(source, disk, 0, cluster.bytes(SIZE));
    const whole = await cluster.stream(source, { since: disk });
    await cluster.ingest(target, whole);
    target.kill();
    target.disk.database.clear();
    await target.start();
    await cluster.ingest(target, whole);
    await cluster.until(() => target.disk.fileBytes() < 1.2 * SIZE);
    expect(await target.ask('replicas')).toMatchObject([{ condition: 'copy', fault: null }]);
  }));

test('a copy that breaks while its disk is idle ends the stream that it follows', () =>
  story({ hosts: 2 }, async (cluster, source, target) => {
    cluster.doom(target);
    const disk = await cluster.create([source], SIZE);
    const { signal } = new AbortController();
    const records = await source.call((node) => node.stream({ since: disk, mode: 'follow', signal }));
    let outcome;
    target.call((node) => node.ingest(records, 'copy')).catch((error) => (outcome = error));
    await cluster.until(() => target.node.replicas.get(disk)?.volume);
    await target.call((node) => node.replicas.get(disk).fail(new DamagedDatabase('damaged', 'A page is damaged.')));
    await cluster.until(() => outcome);
    expect(outcome.message).toMatch(/out of service/);
  }));

test('a stream from the middle of an entry is refused, and is no sign of damage', () =>
  story({ hosts: 1 }, async (cluster, a) => {
    const disk = await cluster.create([a], 2 ** 20);
    await cluster.write(a, disk, 0, cluster.bytes(8192));
    const { address } = await a.ask('point', { disk });
    await expect(cluster.stream(a, { since: disk, after: address - 100 })).rejects.toThrow('another history');
  }));
