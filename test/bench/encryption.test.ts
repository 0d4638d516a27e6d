import { test } from 'vitest';
import { parseSize } from '../../node/api/units.ts';
import { startCluster } from '../e2e/helpers/cluster.ts';
import {
  type Job,
  lasting,
  measure,
  nameOf,
  nbdTarget,
  RANDOM_READS,
  RANDOM_WRITES,
  SEQUENTIAL_READS,
  SEQUENTIAL_WRITES,
} from './helpers/fio.ts';
import { figure, median, printTable } from './helpers/report.ts';

const SIZE = '256m';
const ROUNDS = 3;
const SECONDS = 2;
/** Reads come first, while the disks lie in order. */
const JOBS: Job[] = [
  RANDOM_READS,
  SEQUENTIAL_READS,
  { ...RANDOM_WRITES, depth: 1, flush: true },
  RANDOM_WRITES,
  SEQUENTIAL_WRITES,
];

test('an encrypted disk beside a plain one', { timeout: 600_000 }, async () => {
  const [host] = (await startCluster(3, { env: { CLOUDFS_STORE_PASSWORD: 'for a benchmark' } })).hosts;
  const targets = [];
  for (const encrypt of [false, true]) {
    const { disk } = await host.api('newdisk', { size: parseSize(SIZE), encrypt });
    const target = nbdTarget(disk, host.nbdUrl(disk));
    // Long enough for the primary to come to this host.
    await measure(target, SEQUENTIAL_WRITES, SIZE);
    await measure(target, SEQUENTIAL_READS, SIZE, ...lasting(SECONDS));
    targets.push(target);
  }
  const rows: (string | number)[][] = [['Workload', 'Plain IOPS', 'Encrypted IOPS', 'Ratio', 'CPU µs an operation']];
  for (const job of JOBS) {
    const runs = targets.map(() => []);
    for (let round = 0; round < ROUNDS; round++) {
      for (const [index, target] of targets.entries())
        runs[index].push(await measure(target, job, SIZE, ...lasting(SECONDS)));
    }
    const [plain, sealed] = runs.map((some) => median(some.map(({ iops }) => iops)));
    const cpu = runs.map((some) => figure(median(some.map(({ cpuMicroseconds }) => cpuMicroseconds))));
    rows.push([nameOf(job), plain, sealed, sealed / plain, cpu.join(' / ')]);
  }
  printTable(`Three copies; medians of ${ROUNDS} alternating runs of ${SECONDS} s.`, rows);
});
