import { test } from 'vitest';
import { startCluster } from '../e2e/helpers/cluster.ts';
import { evictSegments } from '../e2e/helpers/mounts.ts';
import { measure, nameOf, RANDOM_READS, SEQUENTIAL_READS, SEQUENTIAL_WRITES } from './helpers/fio.ts';
import { median, printTable } from './helpers/report.ts';
import { cloudfsDisk } from './helpers/targets.ts';

const SIZE = '2g';
/** Few enough of the disk's blocks that hardly any is read twice. */
const RANDOM_BYTES = '--io_size=40m';

test('reads from a cold page cache', { timeout: 900_000 }, async () => {
  const { target, members } = await cloudfsDisk(await startCluster(3), 3, SIZE);
  await measure(target, SEQUENTIAL_WRITES, SIZE);
  const rows: (string | number)[][] = [['Workload', 'IOPS', 'p99 ms']];
  for (const job of [{ ...RANDOM_READS, depth: 1 }, RANDOM_READS, SEQUENTIAL_READS]) {
    const runs = [];
    for (let round = 0; round < 3; round++) {
      await evictSegments(members[0].data);
      runs.push(await measure(target, job, SIZE, ...(job === SEQUENTIAL_READS ? [] : [RANDOM_BYTES])));
    }
    rows.push([nameOf(job), median(runs.map(({ iops }) => iops)), median(runs.map(({ p99Ms }) => p99Ms))]);
  }
  printTable('With the segments dropped from the page cache before each run. Medians of 3.', rows);
});
