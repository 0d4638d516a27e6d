import { closeSync, ftruncateSync, mkdirSync, openSync } from 'node:fs';
import { join } from 'node:path';
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { pino } from 'pino';
import { expect, onTestFinished, test } from 'vitest';
import { parseSize } from '../../node/api/units.ts';
import { collect, LIVE_SHARE } from '../../node/engine/collection/collector.ts';
import { HEADER_BYTES } from '../../node/engine/log/segment.ts';
import { BlockMap } from '../../node/engine/map/block-map.ts';
import { HostResources, Storage } from '../../node/engine/storage.ts';
import { LevelDatabase } from '../../node/platform/database/level-database.ts';
import { FORMAT, sortable } from '../../node/platform/format.ts';
import { Headroom } from '../../node/platform/headroom.ts';
import { limitsFor } from '../../node/platform/limits.ts';
import { nextTurn } from '../../node/platform/platform.ts';
import { SystemClock } from '../../node/platform/system-clock.ts';
import { SystemFiles } from '../../node/platform/system-files.ts';
import { systemRandom } from '../../node/platform/system-random.ts';
import { temporaryDirectory } from '../e2e/helpers/processes.ts';
import { Random } from '../sim/random.ts';
import { needsSpace, secondsOf } from './helpers/machine.ts';
import { printTable } from './helpers/report.ts';

const SIZES = (process.env.SIZES ?? '100g 1t').split(' ');
const BLOCK = 4096;
/** Small enough that neither size's map fits. */
const MAP_BYTES = 2 ** 28;
const PAYLOAD = Buffer.alloc(256 * BLOCK);

function extend(path, bytes) {
  const descriptor = openSync(path, 'a');
  ftruncateSync(descriptor, bytes);
  closeSync(descriptor);
}

/** The real storage, map and database. Its blocks are holes in sparse files, and are neither read nor written. */
async function storageWithoutPayloads() {
  const directory = await temporaryDirectory();
  const headroom = new Headroom(directory);
  const files = new SystemFiles(headroom, undefined);
  const database = await LevelDatabase.open(join(directory, 'level'), headroom, pino({ level: 'silent' }));
  onTestFinished(() => database.close().then(() => files.close()));
  const write = files.write.bind(files);
  files.write = (path, bytes, position, expendable) =>
    bytes.buffer === PAYLOAD.buffer
      ? position % (8 * PAYLOAD.length) < PAYLOAD.length && extend(path, position + 8 * PAYLOAD.length)
      : write(path, bytes, position, expendable);
  files.sync = files.syncDirectory = async () => {};
  const [clock, limits] = [new SystemClock(), limitsFor(MAP_BYTES)];
  const platform = { clock, files, database, limits, random: systemRandom, format: { version: FORMAT } };
  const storage = new Storage(new HostResources(platform), join(directory, 'disk'), 'disk');
  mkdirSync(storage.directory);
  storage.healer.blocks = async ({ addresses }) => PAYLOAD.subarray(0, addresses.length * BLOCK);
  return storage;
}

/** Writes as a volume does, with a checkpoint for each 128 MiB, and keeps no history. */
function writerOf(storage) {
  const { checkpointBytes, segmentBytes } = storage.platform.limits;
  const map = new BlockMap(storage.pages, 0);
  let [end, storedEnd] = [BLOCK, 0];
  const checkpoint = async () => {
    map.freeze();
    const { root: page, pages } = await map.frozenPages();
    const roots = [{ address: end, page, version: '0'.repeat(40), size: 0 }];
    await storage.commit((manifest) => ({ manifest: { ...manifest, roots, floor: end, latest: end }, pages }));
    map.thaw();
    for (; storedEnd < end; storedEnd += segmentBytes)
      extend(`${storage.directory}/${sortable(storedEnd)}.log`, HEADER_BYTES + segmentBytes);
  };
  const isDue = () =>
    end - storedEnd >= checkpointBytes || map.changedBytes >= storage.resources.pages.changedBytesToStore;
  const repeat = async (times, change) => {
    for (let index = 0; index < times; index++) {
      change(index);
      if (isDue()) await checkpoint();
      else if (index % 1024 === 0) await nextTurn(storage.platform.clock);
    }
    await checkpoint();
  };
  const write = (first, count) => {
    map.set(first, count, end, BLOCK, (index) => Math.imul(first + index, 2654435761) >>> 0);
    end += count * BLOCK;
  };
  return { map, repeat, write };
}

async function run(size) {
  const storage = await storageWithoutPayloads();
  const { map, repeat, write } = writerOf(storage);
  const [blocks, random] = [parseSize(size) / BLOCK, new Random(1)];
  const spend = () => nextTurn(storage.platform.clock);
  const delay = monitorEventLoopDelay();
  delay.enable();
  const seconds = [
    await secondsOf(() => repeat(blocks / 256, (index) => write(index * 256, 256))),
    await secondsOf(() => repeat(blocks / 200, () => write(random.below(blocks), 1))),
    await secondsOf(() => repeat(blocks / 1024, (index) => map.clear(index * 1024, 256))),
  ];
  await storage.segments.load();
  const before = await storage.segments.fileBytes();
  seconds.push(
    await secondsOf(async () => expect(await collect(storage, LIVE_SHARE.thorough, true, spend)).toBe(true)),
  );
  delay.disable();
  expect(storage.segments.packs.length).toBeGreaterThan(before / 2 ** 26);
  return [...seconds, seconds.reduce((sum, each) => sum + each), delay.max / 1e9];
}

test('the map and the collector alone', { timeout: 7_200_000 }, async (context) => {
  needsSpace(context, parseSize(SIZES.at(-1)) / 50);
  const [small, large] = [await run(SIZES[0]), await run(SIZES[1])];
  const steps = [
    'Fill in order',
    'Overwrite 1 block in 200 at random',
    'Trim a quarter of every file',
    'Collect, which rewrites every file',
    'All',
    'Longest stall of the event loop',
  ];
  printTable('Seconds, without payloads.', [
    ['Step', ...SIZES, 'Ratio'],
    ...steps.map((step, index) => [step, small[index], large[index], large[index] / small[index]]),
  ]);
});
