import { describe, test } from 'vitest';
import { parseSize } from '../../node/api/units.ts';
import { output, startCluster } from '../e2e/helpers/cluster.ts';
import { evictSegments } from '../e2e/helpers/mounts.ts';
import {
  lasting,
  measure,
  nameOf,
  RANDOM_READS,
  RANDOM_WRITES,
  SEQUENTIAL_READS,
  SEQUENTIAL_WRITES,
} from './helpers/fio.ts';
import { needsSpace } from './helpers/machine.ts';
import { median, printTable } from './helpers/report.ts';
import { cloudfsDisk, rbdTarget } from './helpers/targets.ts';

const SIZE = process.env.SIZE ?? '16g';
const [ROUNDS, SECONDS] = [3, 3];
const READS = [{ ...RANDOM_READS, depth: 1 }, RANDOM_READS, SEQUENTIAL_READS];
const WRITES = [{ ...RANDOM_WRITES, depth: 1, flush: true }, RANDOM_WRITES, SEQUENTIAL_WRITES];
const options = { timeout: 3_600_000 };

/** Operations a second, by the name of the job. */
async function ratesOf(target, dropCaches) {
  const rates = new Map();
  const run = async (name, job, prepare = async () => {}) => {
    const runs = [];
    for (let round = 0; round < ROUNDS; round++) {
      await prepare();
      runs.push((await measure(target, job, SIZE, ...lasting(SECONDS))).iops);
    }
    rates.set(name, median(runs));
  };
  await measure(target, SEQUENTIAL_WRITES, SIZE);
  await measure(target, WRITES[0], SIZE, ...lasting(ROUNDS * SECONDS));
  await run(nameOf(WRITES[0]), WRITES[0]);
  await measure(target, SEQUENTIAL_READS, SIZE);
  for (const job of READS) await run(`${nameOf(job)}, warm`, job);
  for (const job of READS) await run(`${nameOf(job)}, cold`, job, dropCaches);
  for (const job of WRITES.slice(1)) await run(nameOf(job), job);
  return rates;
}

// One after the other, since six copies would need twice the space.
describe(`three copies of ${SIZE}`, () => {
  let ours;

  test('CloudFS', options, async (context) => {
    needsSpace(context, 3 * (parseSize(SIZE) + 2 ** 32));
    const { target, members } = await cloudfsDisk(await startCluster(3), 3, SIZE);
    ours = await ratesOf(target, () => evictSegments(members[0].data));
  });

  test('RBD', options, async (context) => {
    needsSpace(context, 3 * (parseSize(SIZE) + 2 ** 32));
    const target = await rbdTarget(SIZE);
    const theirs = await ratesOf(target, () => output(['ceph', 'tell', 'osd.*', 'cache', 'drop'], { env: target.env }));
    printTable(`Three copies of ${SIZE}. Only the first row compares equal durability.`, [
      ['Workload', 'CloudFS IOPS', 'RBD IOPS', 'Ratio'],
      ...Array.from(theirs, ([name, iops]) => [name, ours.get(name), iops, ours.get(name) / iops]),
    ]);
  });
});
