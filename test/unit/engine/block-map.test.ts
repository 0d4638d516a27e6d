import fc from 'fast-check';
import { expect, test } from 'vitest';
import { BlockMap } from '../../../node/engine/map/block-map.ts';
import { differingLeaves } from '../../../node/engine/map/leaves.ts';
import { unsharedPages } from '../../../node/engine/map/sharing.ts';
import { differences } from '../../../node/engine/map/walk.ts';
import { Random } from '../../sim/random.ts';
import { memoryPages } from './pages.ts';

const END = 2 ** 38;

async function pairsIn(pieces) {
  const pairs = [];
  for await (const piece of pieces)
    for (let index = 0; index < piece.length; index++) pairs.push([piece.block(index), piece.address(index)]);
  return pairs;
}

const sorted = (pairs) => [...pairs].sort(([a], [b]) => a - b).join(' ');
const changesBetween = (from, to) =>
  [...new Set([...from.keys(), ...to.keys()])].flatMap((block) =>
    from.get(block) === to.get(block) ? [] : [[block, to.get(block) ?? 0]],
  );

const nearEdges = fc
  .tuple(
    fc.constantFrom(300, 2 ** 13, 2 ** 18, 2 ** 23, 2 ** 28, 2 ** 33, END - 700),
    fc.integer({ min: -300, max: 300 }),
  )
  .map(([edge, distance]) => edge + distance);
const operation = fc.oneof(
  fc.record({ kind: fc.constant('set'), first: nearEdges, count: fc.constantFrom(1, 1, 2, 7, 60, 400) }),
  fc.record({
    kind: fc.constant('clear'),
    first: nearEdges,
    count: fc.constantFrom(1, 20, 40, 256, 300, 2 ** 20, 2 ** 37),
  }),
  fc.record({ kind: fc.constantFrom('freeze', 'store', 'store', 'drop', 'reset', 'raise'), first: fc.nat() }),
);

test('a map, its roots and their differences follow a model, and dropping all roots frees every page', async () => {
  const operations = fc.array(operation, { maxLength: 40, size: 'max' });
  const property = fc.asyncProperty(operations, fc.constantFrom(4, 40, 4096), async (steps, bufferMappings) => {
    const { pages, platform, clock, store, pageCount } = memoryPages(bufferMappings);
    platform.format.version = 1 + (steps.length % 2);
    const map = new BlockMap(pages, 0);
    const roots = [];
    let [model, frozen, address] = [new Map(), undefined, 2 ** 52];
    const idsOf = (some) => some.map(({ root }) => root);
    const drop = async (dropped) =>
      pages.commit(new Map(), await unsharedPages(clock, pages, idsOf(dropped), idsOf(roots)), []);
    for (const { kind, first, count } of [...steps, { kind: 'store' }, { kind: 'store' }]) {
      if (kind === 'set') {
        map.set(first, count, address, 4096, (index) => (first + index) % 1000);
        for (let index = 0; index < count; index++, address += 4096) model.set(first + index, address);
      } else if (kind === 'clear') {
        map.clear(first, Math.min(count, END - first));
        for (const block of model.keys()) if (block >= first && block < first + count) model.delete(block);
      } else if (kind === 'raise') {
        platform.format.version = 2;
      } else if (kind === 'reset' && roots.length > 0) {
        const base = roots[first % roots.length];
        map.reset(base.root);
        model = new Map(base.content);
      } else if (kind === 'drop' && !frozen && roots.length > 1 && roots[first % roots.length].root !== map.root) {
        await drop(roots.splice(first % roots.length, 1));
      } else if (kind === 'freeze' || kind === 'store') {
        if (!frozen) map.freeze();
        frozen ??= new Map(model);
        if (kind === 'store') [frozen] = [undefined, roots.push({ root: await store(map), content: frozen })];
      }
      if (!count) continue;
      const { addresses, checksums, numbers } = map.find(Math.max(0, first - 150), 300);
      expect(addresses.join()).toBe(numbers.map((block) => model.get(block) ?? 0).join());
      expect(checksums.join()).toBe(numbers.map((block) => (model.has(block) ? block % 1000 : 0)).join());
      if (count > 2) continue;
      expect((await pairsIn(map.mappings(0, END))).filter(([, at]) => at !== 0).join(' ')).toBe(sorted(model));
      expect((await pairsIn(differences(clock, await map.snapshot(), undefined))).join(' ')).toBe(sorted(model));
    }

    const copy = new BlockMap(pages, 0);
    for (const [index, { root, content }] of roots.entries()) {
      const before = roots[index - 1] ?? { root: 0, content: new Map() };
      const between = (options) => pairsIn(differences(clock, { pages, root }, { pages, root: before.root }, options));
      const changes = changesBetween(before.content, content);
      expect((await between()).join(' ')).toBe(sorted(changes));
      const rough = new Map(await between({ isRough: true }));
      expect(changes.every(([block]) => rough.has(block))).toBe(true);
      expect([...rough].every(([block, at]) => at === (content.get(block) ?? 0))).toBe(true);
      for await (const leaf of differingLeaves(pages, root, before.root)) copy.setLeaf(leaf.first, leaf.page);
      expect((await pairsIn(copy.mappings(0, END))).filter(([, at]) => at !== 0).join(' ')).toBe(sorted(content));
    }
    copy.close();
    await drop(roots.splice(0));
    await pages.deleteFreed();
    expect(pageCount()).toBe(0);
    expect(pages.cache.unstoredBytes).toBe(0);
  });
  await fc.assert(property, { seed: 1, numRuns: 100 });
});

test('a write reads no page, and a trim of a whole petabyte reads only the roots', async () => {
  const { pages, database, store } = memoryPages(4);
  const map = new BlockMap(pages, 0);
  for (let block = 0; block < END; block += 2 ** 33) map.set(block, 10, 4096, 0, () => 1);
  map.freeze();
  await store(map);
  pages.cache.stored.clear();
  database.reads = 0;
  for (let block = 0; block < END; block += 2 ** 33) map.set(block + 1, 1, 8192, 0, () => 1);
  map.clear(0, END);
  expect(database.reads).toBe(0);
  map.freeze();
  expect(await store(map)).toBe(0);
  expect(database.reads).toBeLessThan(6);
});

test.for([
  ['a full 4 GiB', 2 ** 20, 2 ** 20],
  ['a thin 1 TiB', 2 ** 28, 0],
])('a scattered write to %s disk stores less than a tenth of a block of map', async ([, blocks, filled]) => {
  const { pages, database, store } = memoryPages(4096);
  const [map, random, writes] = [new BlockMap(pages, 0), new Random(1), 2 ** 18];
  map.set(0, filled, 4096, 4096, () => 1);
  for (let write = 0; write <= writes; write++) {
    if (write > 0) map.set(random.below(blocks), 1, 2 ** 40 + write * 4096, 0, () => 1);
    if (write % 2 ** 15 !== 0) continue;
    map.freeze();
    await store(map);
    if (write === 0) database.writtenBytes = 0;
  }
  expect(database.writtenBytes / writes).toBeLessThan(409);
});

test.for([1, 3, 7])('a commit that is cut off after %i batches leaves no page behind the next', async (batches) => {
  const { pages, database, clock, store, pageCount } = memoryPages();
  const mapOf = (leaves) => {
    const map = new BlockMap(pages, 0);
    map.set(0, leaves * 256, 4096, 4096, () => 1);
    map.freeze();
    return map;
  };
  database.writesLeft = batches;
  await expect(store(mapOf(4))).rejects.toThrow('power');
  expect(pageCount()).toBe(batches);
  const next = mapOf(2);
  const { size } = (await next.frozenPages()).pages;
  const root = await store(next);
  expect(pageCount()).toBe(size);
  expect(await pairsIn(differences(clock, { pages, root }, undefined))).toHaveLength(512);
});
