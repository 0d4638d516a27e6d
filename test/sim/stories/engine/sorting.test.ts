import { expect, test } from 'vitest';
import { liveBlocks } from '../../../../node/engine/collection/live-blocks.ts';
import { BASE_FORMAT } from '../../../../node/platform/format.ts';
import { story } from '../../story.ts';
import { evicted, expectRestores, tier, tieredStory, trim } from '../services/tier/helpers.ts';

const BLOCK = 4096;
/** Two bands. */
const BLOCKS = 128;
const SIZE = BLOCKS * BLOCK;
const policy = { historyKeepMs: 0 };

const sortedOn = ({ disk }) => disk.filePaths().filter((path) => path.endsWith('.sorted'));

/** Writes every block once, and no two neighbours in a row. */
async function scatter(cluster, machine, disk, blocks = BLOCKS) {
  const content = cluster.bytes(blocks * BLOCK);
  const device = await cluster.open(machine, disk);
  for (let index = 0; index < blocks; index++) {
    const offset = ((index * 37) % blocks) * BLOCK;
    await device.write(offset, content.subarray(offset, offset + BLOCK));
  }
  await device.flush();
  await device.close();
  return content;
}

async function collect(cluster, disk, ...machines) {
  await cluster.change(disk, { kind: 'expire' });
  for (const machine of machines) await machine.ask('collect', { disk });
}

async function sortedDisk(cluster, machines) {
  const disk = await cluster.create(machines, SIZE);
  const content = await scatter(cluster, machines[0], disk);
  await collect(cluster, disk, ...machines);
  for (const machine of machines) expect(sortedOn(machine)).toHaveLength(2);
  return { disk, content };
}

function hasInOnePiece(machine, content) {
  return machine.disk.filePaths().some((path) => machine.disk.names.get(path).cached.bytes.includes(content));
}

test('collection puts neighbours side by side, keeps snapshots and branches, and makes no version', () =>
  story({ hosts: 1, policy }, async (cluster, a) => {
    const disk = await cluster.create([a], SIZE);
    const old = await scatter(cluster, a, disk);
    const point = await cluster.snapshot(disk, 'old');
    const branch = await cluster.branch([a], disk);
    const content = await scatter(cluster, a, disk);
    const { version } = await a.ask('point', { disk });
    expect(hasInOnePiece(a, content.subarray(0, 2 * BLOCK))).toBe(false);
    await collect(cluster, disk, a);
    expect(hasInOnePiece(a, content.subarray(SIZE / 2))).toBe(true);
    expect(a.disk.fileBytes()).toBeLessThan(2.2 * SIZE);
    expect(await a.ask('point', { disk })).toMatchObject({ version });

    a.cutPower();
    await a.start();
    expect(await cluster.readAll(a, disk)).toEqual(content);
    expect(await cluster.readAll(a, disk, point)).toEqual(old);
    await cluster.change(disk, { kind: 'remove' });
    await a.ask('bury', { disk });
    await cluster.until(() => a.disk.fileBytes() < 1.2 * SIZE);
    expect(await cluster.readAll(a, branch)).toEqual(old);
  }));

test('blocks that were written in order, or in format 1, are not sorted', () =>
  story({ hosts: 2, policy, firstFormat: BASE_FORMAT }, async (cluster, a, b) => {
    const disk = await cluster.create([a], SIZE);
    await scatter(cluster, a, disk);
    await collect(cluster, disk, a);
    await b.call((node) => node.host.platform.format.raise());
    const orderly = await cluster.create([b], SIZE);
    await cluster.write(b, orderly, 0, cluster.bytes(SIZE));
    await collect(cluster, orderly, b);
    expect([...sortedOn(a), ...sortedOn(b)]).toEqual([]);
    const formats = [...a.disk.database].filter(([key]) => key.startsWith('page/')).map(([, value]) => value[4]);
    expect(new Set(formats)).toEqual(new Set([BASE_FORMAT]));
  }));

test('a sorted pack shrinks with its live blocks, and goes with the last', () =>
  story({ hosts: 1, policy }, async (cluster, a) => {
    const { disk, content } = await sortedDisk(cluster, [a]);
    await trim(cluster, a, disk, content, SIZE / 4, SIZE);
    await collect(cluster, disk, a);
    expect(sortedOn(a)).toHaveLength(1);
    expect(a.disk.fileBytes()).toBeLessThan(0.3 * SIZE);
    expect(await cluster.readAll(a, disk)).toEqual(content);
  }));

test('a damaged block in a sorted pack is healed in place, from a peer that has sorted it too', () =>
  story({ policy }, async (cluster, a, b, c) => {
    const { disk, content } = await sortedDisk(cluster, [a, b, c]);
    cluster.doom(a);
    const { bytes } = a.disk.names.get(sortedOn(a)[1]).cached;
    const intact = Buffer.from(bytes);
    a.disk.rot(sortedOn(a)[1], 10 * BLOCK);
    expect(await a.ask('scrub', { disk })).toMatchObject({ healed: 1, lost: 0 });
    expect(bytes).toEqual(intact);
    expect(await cluster.readAll(a, disk)).toEqual(content);
  }));

test('a sorted disk is streamed whole', () =>
  story({ hosts: 2, policy }, async (cluster, a, b) => {
    const { disk, content } = await sortedDisk(cluster, [a]);
    await cluster.ingest(b, await cluster.stream(a, { since: disk }));
    expect(await cluster.readAll(b, disk, await b.ask('point', { disk }))).toEqual(content);
  }));

test('a disk that is tiered later has its sorted packs evicted', () =>
  tieredStory({ hosts: 1, policy }, async (cluster, a) => {
    const { disk, content } = await sortedDisk(cluster, [a]);
    await tier(cluster, disk);
    await cluster.until(() => sortedOn(a).length === 0);
    await evicted(cluster);
    expect(await cluster.readAll(a, disk)).toEqual(content);
    await expectRestores(cluster, disk, content);
  }));

test('a power cut at any step of sorting loses nothing, and leaves no file behind', async () => {
  const cutAt = (operation) =>
    story({ hosts: 1, seed: operation + 1, policy, limits: { bandBlocks: 16 } }, async (cluster, a) => {
      const disk = await cluster.create([a], 32 * BLOCK);
      await scatter(cluster, a, disk, 32);
      await collect(cluster, disk, a);
      const content = await scatter(cluster, a, disk, 32);
      let left = operation;
      a.disk.onOperation = () => left-- === 0 && a.cutPower();
      await collect(cluster, disk, a).catch((error) => expect(left, error).toBeLessThan(0));
      if (left >= 0) return false;
      await a.start();
      expect(await cluster.readAll(a, disk)).toEqual(content);
      await collect(cluster, disk, a);
      expect(sortedOn(a)).toHaveLength(2);
      expect(a.disk.fileBytes()).toBeLessThan(42 * BLOCK);
      return true;
    });
  let operations = 0;
  while (await cutAt(operations)) operations++;
  expect(operations).toBeGreaterThan(20);
});

test.for([
  ['ample', 1],
  ['low', 0],
])('with %s room, more blocks than fit in memory come in the order of their addresses', ([room, scratchFiles]) =>
  story({ hosts: 1 }, async (cluster, a) => {
    const disk = await cluster.create([a], SIZE);
    await scatter(cluster, a, disk);
    const { volume, storage } = a.node.replicas.get(disk);
    await a.call(() => volume.checkpoint());
    a.disk.room = room;
    const scratch = () => a.disk.filePaths().filter((path) => path.endsWith('.scratch'));
    const numbers = [];
    await a.call(async () => {
      const { root, release } = storage.hold(storage.roots.at(-1));
      for await (const span of liveBlocks(storage, [root], 0, Infinity, 10 * BLOCK)) {
        numbers.push(...span.numbers);
        expect(scratch().length).toBeLessThanOrEqual(scratchFiles);
        if (numbers.length === 10) expect(scratch()).toHaveLength(scratchFiles);
      }
      release();
    });
    expect(numbers).toEqual(Array.from({ length: BLOCKS }, (_, index) => (index * 37) % BLOCKS));
    expect(scratch()).toEqual([]);
  }),
);

test('a collection keeps up with a writer that is faster than its bandwidth', () =>
  story({ hosts: 1, policy: { historyMaxBytes: SIZE / 4, collectBandwidth: 1024 } }, async (cluster, a) => {
    const disk = await cluster.create([a], SIZE);
    const device = await cluster.open(a, disk);
    let most = 0;
    for (let write = 0; write < 15 * BLOCKS; write++) {
      await device.write(cluster.random.below(BLOCKS) * BLOCK, cluster.bytes(BLOCK));
      await cluster.scheduler.sleep(20);
      most = Math.max(most, a.disk.fileBytes());
    }
    expect(most).toBeLessThan(5 * SIZE);
  }));

test('while a new measurement of space takes too long, the last is given with its age', () =>
  story({ hosts: 1 }, async (cluster, a) => {
    const disk = await cluster.create([a], SIZE);
    await scatter(cluster, a, disk);
    expect(await a.ask('space', { disk, withinMs: 0 })).toMatchObject({ liveBytes: SIZE });
    await trim(cluster, a, disk, Buffer.alloc(SIZE));
    expect(await a.ask('space', { disk, withinMs: 0 })).toMatchObject({ liveBytes: SIZE, ageMs: expect.any(Number) });
    const fresh = await a.ask('space', { disk, withinMs: 1000 });
    expect([fresh.liveBytes, fresh.ageMs]).toEqual([0, undefined]);
  }));
