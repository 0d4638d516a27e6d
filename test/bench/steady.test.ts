import { test } from 'vitest';
import { startCluster } from '../e2e/helpers/cluster.ts';
import { procField, storedBytes } from '../e2e/helpers/usage.ts';
import { lasting, measure, RANDOM_WRITES, SEQUENTIAL_READS, SEQUENTIAL_WRITES } from './helpers/fio.ts';
import { figure, median, printTable } from './helpers/report.ts';
import { cloudfsDisk } from './helpers/targets.ts';

const SIZE = '1g';
const MINUTES = Number(process.env.MINUTES ?? 10);

test('ten minutes of random overwrites', { timeout: (MINUTES + 10) * 60_000 }, async () => {
  const { target, members } = await cloudfsDisk(await startCluster(3), 3, SIZE);
  const reads = async () => (await measure(target, SEQUENTIAL_READS, SIZE, ...lasting(3))).iops;
  await measure(target, SEQUENTIAL_WRITES, SIZE);
  const readsBefore = await reads();
  // These end well before the history reaches its default size, and so before any collection.
  const freshRuns = [];
  for (let round = 0; round < 5; round++)
    freshRuns.push((await measure(target, RANDOM_WRITES, SIZE, ...lasting(3))).iops);
  const fresh = median(freshRuns);
  const rows: (string | number)[][] = [
    ['Minute', 'IOPS', 'Of fresh', 'p99 ms', 'Largest replica, MiB', 'Peak memory, MB'],
  ];
  for (let minute = 1; minute <= MINUTES; minute++) {
    const { iops, p99Ms } = await measure(target, RANDOM_WRITES, SIZE, ...lasting(60));
    const stored = Math.max(...(await Promise.all(members.map(storedBytes))));
    const memory = Math.max(...members.map((host) => procField(host, 'status', 'VmHWM'))) * 1024;
    rows.push([`${minute}`, iops, iops / fresh, p99Ms, stored / 2 ** 20, memory / 1e6]);
  }
  const sequential = `Sequential reads: ${figure(readsBefore)} MiB/s before, ${figure(await reads())} MiB/s after.`;
  printTable(`4 KiB random writes at depth 32; ${figure(fresh)} IOPS when fresh. ${sequential}`, rows);
});
