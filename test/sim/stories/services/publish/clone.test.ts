import fc from 'fast-check';
import { expect, test } from 'vitest';
import { CloudfsError } from '../../../../../node/api/errors.ts';
import { notOwned, own } from '../../../../../node/engine/clone/own-blocks.ts';
import { BlockMap } from '../../../../../node/engine/map/block-map.ts';
import { memoryPages } from '../../../../unit/engine/pages.ts';
import { fetchSome } from '../../../../../node/services/publish/fetching.ts';
import { story } from '../../../story.ts';

const BLOCK = 4096;
/** Not whole blocks. */
const SIZE = 300 * BLOCK + 777;

function emptyMap() {
  return new BlockMap(memoryPages().pages, 0);
}

test('the blocks that are not owned are those that no run has covered', () => {
  const BLOCKS = 5 * 8192;
  const edge = fc.oneof(
    fc.nat(BLOCKS),
    fc.tuple(fc.integer({ min: 1, max: 4 }), fc.integer({ min: -33, max: 33 })).map(([a, b]) => a * 8192 + b),
  );
  const run = fc.tuple(edge, edge).map(([a, b]) => ({ first: Math.min(a, b), end: Math.max(a, b) }));
  const short = fc.tuple(edge, fc.nat(70)).map(([first, count]) => ({ first, end: Math.min(BLOCKS, first + count) }));
  // The later bases straddle a leaf of the group bitmap, and end the largest clone.
  const bases = fc.constantFrom(0, 8192 * 8190, 2 ** 37 - BLOCKS);
  fc.assert(
    fc.property(bases, fc.array(fc.oneof(run, short)), run, (base, runs, asked) => {
      const moved = ({ first, end }) => ({ first: base + first, end: base + end });
      const [map, model, found] = [emptyMap(), Buffer.alloc(BLOCKS), Buffer.alloc(BLOCKS, 1)];
      for (const owned of runs) {
        own(map, moved(owned));
        model.fill(1, owned.first, owned.end);
      }
      for (const { first, end } of notOwned(map, moved(asked))) found.fill(0, first - base, end - base);
      return found.equals(model.fill(1, 0, asked.first).fill(1, asked.end));
    }),
    { numRuns: 300 },
  );
});

test('a trim of a terabyte, or writing all of one stretch, leaves a few pages', async () => {
  const [trimmed, written] = [emptyMap(), emptyMap()];
  own(trimmed, { first: 5, end: 2 ** 28 + 5 });
  for (let first = 0; first < 20 * 8192; first += 512) own(written, { first, end: first + 512 });
  for (const map of [trimmed, written]) map.freeze();
  expect((await trimmed.frozenPages()).pages.size).toBeLessThan(16);
  expect((await written.frozenPages()).pages.size).toBe(4);
});

/** A source in memory, a third of it zeros, that answers after a simulated delay. */
function publish(cluster) {
  const content = Buffer.alloc(301 * BLOCK);
  const runs = [];
  for (let first = 2, end; first < 301; first = end + 1 + cluster.random.below(10)) {
    end = Math.min(301, first + 1 + cluster.random.below(20));
    runs.push({ first, end });
    cluster.bytes((end - first) * BLOCK).copy(content, first * BLOCK);
  }
  const source = { content: content.fill(0, SIZE).subarray(0, SIZE), isDown: false };
  const reach = async () => {
    await cluster.scheduler.sleep(cluster.random.between(0.1, 30));
    if (source.isDown) throw new CloudfsError('failed', 'The source is down.');
  };
  cluster.openImage = () => ({
    read: (first, into) => reach().then(() => content.copy(into, 0, first * BLOCK)),
    async *dataRuns({ first, end }) {
      await reach();
      const clipped = runs.map((run) => ({ first: Math.max(run.first, first), end: Math.min(run.end, end) }));
      yield* clipped.filter((run) => run.first < run.end);
    },
  });
  return source;
}

async function clone(cluster, machines, parent = null) {
  const source = { url: 'http://source.invalid/a#key', size: SIZE };
  const plan = { kind: 'disk', source, size: parent?.size ?? SIZE, parent, tier: false };
  const { disk, genesis } = await machines[0].ask('plan', plan);
  const voters = machines.map(({ id }) => ({ host: id, token: cluster.random.token() }));
  const members = { voters, learners: [], target: voters.length };
  for (const machine of machines) await machine.ask('create', { genesis, name: null, members });
  for (const machine of machines) await machine.ask('confirm', { disk });
  return disk;
}

async function scribble(cluster, device, model, count) {
  const { random } = cluster;
  for (let done = 0; done < count; done++) {
    const unit = random.below(2) ? BLOCK : 1;
    const offset = unit * random.below(Math.floor(model.length / unit));
    const length = Math.min(model.length - offset, unit * (1 + random.below((6 * BLOCK) / unit)));
    const kind = random.below(4);
    const data = kind < 2 ? cluster.bytes(length) : Buffer.alloc(length);
    await (kind === 3 ? device.zero(offset, length) : device.write(offset, data));
    data.copy(model, offset);
  }
  await device.flush();
}

async function expectContent(cluster, machine, disk, point, model) {
  const device = await cluster.open(machine, disk, point);
  expect(await device.read(0, model.length)).toEqual(model);
  expect(await device.read(4001, 9999)).toEqual(model.subarray(4001, 14_000));
  for (let offset = 100; offset < model.length;) {
    for (const { length, hole } of await device.extents(offset, model.length - offset)) {
      for (const end = offset + length; offset < end; offset = Math.min(end, offset - (offset % BLOCK) + BLOCK)) {
        const start = offset - (offset % BLOCK);
        const block = model.subarray(start, start + BLOCK);
        expect(hole, `the block at ${start} is a hole`).toBe(block.equals(Buffer.alloc(block.length)));
      }
    }
  }
  await device.close();
}

async function expectDifference(machine, from, to) {
  const patched = Buffer.concat([from.model], to.model.length);
  const { ranges, next } = await machine.ask('diff', { from: from.point, to: to.point, offset: 0 });
  for (const { offset, length, zero } of ranges) {
    if (zero) patched.fill(0, offset, offset + length);
    else to.model.copy(patched, offset, offset, offset + length);
  }
  expect([patched, next]).toEqual([to.model, null]);
  expect(ranges.reduce((sum, { length }) => sum + length, 0)).toBeLessThan(to.model.length * 0.9);
}

async function fetchAll(cluster, disk) {
  for (let next; next !== null;) {
    const primary = await cluster.primary(disk);
    next = await primary.call((node) => fetchSome(node.replicas.get(disk).consensus.primary));
  }
}

const SEEDS = [1, 2, 3, 4];

test.each(SEEDS)('a clone is an ordinary disk: versions, branches, failover, collection and copies (seed %i)', (seed) =>
  story({ hosts: 4, seed, policy: { historyKeepMs: 1000 } }, async (cluster, a, b, c, outside) => {
    const model = Buffer.from(publish(cluster).content);
    const disk = await clone(cluster, [a, b, c]);
    const keep = async (name, content = model, of = disk) => ({
      point: { ...(await cluster.snapshot(of, name)), disk: of },
      model: Buffer.from(content),
    });
    const versions = [await keep('fresh')];
    const device = await cluster.open(outside, disk);
    await scribble(cluster, device, model, 20);
    versions.push(await keep('first'));

    const primary = await cluster.primary(disk);
    const writing = scribble(cluster, device, model, 20);
    await cluster.scheduler.sleep(40);
    primary.kill();
    await writing;
    await primary.start();
    versions.push(await keep('second'));

    const branch = await clone(cluster, [a, b, c], versions[1].point);
    const branched = Buffer.from(versions[1].model);
    await scribble(cluster, await cluster.open(a, branch), branched, 20);
    versions.push(await keep('branched', branched, branch));
    for (const from of versions) for (const to of versions) await expectDifference(a, from, to);

    await cluster.change(disk, { kind: 'rollback', point: versions[1].point, keepAs: 'left' });
    await cluster.change(disk, { kind: 'resize', size: SIZE + 9 * BLOCK });
    const grown = Buffer.concat([versions[1].model], SIZE + 9 * BLOCK);
    await scribble(cluster, await cluster.open(b, disk), grown, 20);
    await cluster.scheduler.sleep(5000);
    await cluster.change(disk, { kind: 'expire' });
    for (const machine of [a, b, c]) {
      await machine.ask('collect', { disk });
      expect(await machine.ask('scrub', { disk })).toMatchObject({ healed: 0, lost: 0 });
    }
    await cluster.ingest(outside, await cluster.stream(await cluster.primary(disk), { since: disk }));
    for (const machine of cluster.machines) machine.kill();
    for (const machine of cluster.machines) await machine.start();

    await expectContent(cluster, c, disk, undefined, grown);
    await expectContent(cluster, outside, disk, await outside.ask('point', { disk }), grown);
    for (const { point, model } of versions) {
      await expectContent(cluster, point.disk === disk ? outside : c, point.disk, point, model);
    }
  }),
);

test.each(SEEDS)('fetching all overwrites no write, and ends the need for the source (seed %i)', (seed) =>
  story({ hosts: 4, seed }, async (cluster, a, b, c, outside) => {
    const source = publish(cluster);
    const model = Buffer.from(source.content);
    const disk = await clone(cluster, [a, b, c]);
    const device = await cluster.open(outside, disk);
    await scribble(cluster, device, model, 5);
    const before = await cluster.snapshot(disk, 'before');
    expect((await a.ask('space', { disk })).needsSource).toBe(true);

    await Promise.all([fetchAll(cluster, disk), scribble(cluster, device, model, 30)]);
    source.isDown = true;
    await expectContent(cluster, a, disk, undefined, model);
    expect((await a.ask('space', { disk })).needsSource).toBe(false);
    await expect(cluster.readAll(a, disk, before)).rejects.toThrow('The source is down.');
  }),
);

test('without its source a clone fails what needs it, changes nothing, and serves the rest', () =>
  story({}, async (cluster, a, b, c) => {
    const source = publish(cluster);
    const disk = await clone(cluster, [a, b, c]);
    const device = await cluster.open(a, disk);
    source.isDown = true;
    await expect(device.read(2 * BLOCK, 10)).rejects.toThrow('The source is down.');
    await expect(device.write(2 * BLOCK, Buffer.from('part'))).rejects.toThrow('The source is down.');
    expect(await device.extents(0, SIZE)).toEqual([{ length: SIZE, hole: false }]);

    const data = cluster.bytes(BLOCK);
    const together = [device.device.write(3 * BLOCK, data), device.device.write(9 * BLOCK, Buffer.from('part'))];
    expect(await Promise.allSettled(together)).toMatchObject([{ status: 'fulfilled' }, { status: 'rejected' }]);
    await device.zero(4 * BLOCK, BLOCK);
    expect(await device.read(3 * BLOCK, 2 * BLOCK)).toEqual(Buffer.concat([data], 2 * BLOCK));
    source.isDown = false;
    expect(await device.read(2 * BLOCK, BLOCK)).toEqual(source.content.subarray(2 * BLOCK, 3 * BLOCK));
    await expect(cluster.change(disk, { kind: 'resize', size: 2 ** 49 + 1 })).rejects.toThrow('at most 512 TiB');
  }));

test('a read that may not wait declines when a page of the map is damaged', () =>
  story({ hosts: 1, limits: { bufferMappings: 0 } }, async (cluster, a) => {
    cluster.openImage = () => ({ read: async () => undefined, dataRuns: async function* () {} });
    const source = { url: 'https://source.invalid/image.cloudfs#key', size: SIZE };
    const disk = await cluster.create([a], SIZE, null, 'disk', { source });
    const { device, zero, flush } = await cluster.open(a, disk);
    await zero(0, BLOCK).then(flush);
    const { volume } = a.node.replicas.get(disk);
    await a.call(() => volume.checkpoint());
    const readNow = () => a.call(() => device.readNow(0, Buffer.alloc(BLOCK)));
    expect(await readNow()).toBe(true);
    // Only the pages stay cached that show the block as a hole, but not whose.
    volume.storage.resources.pages.stored.clear();
    expect(volume.map.addressOf(0)).toBe(0);
    for (const key of a.disk.database.keys()) if (key.startsWith('page/')) a.disk.database.set(key, Buffer.alloc(20));
    expect(await readNow()).toBe(false);
  }));
