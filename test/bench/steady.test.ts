import { test } from 'vitest';
import { parseSize } from '../../node/api/units.ts';
import { startCluster } from '../e2e/helpers/cluster.ts';
import { storedBytes } from '../e2e/helpers/usage.ts';
import { lasting, measure, RANDOM_WRITES, scattered, SEQUENTIAL_WRITES } from './helpers/fio.ts';
import { counted, needsSpace, peakMegabytes } from './helpers/machine.ts';
import { printTable } from './helpers/report.ts';
import { cloudfsDisk } from './helpers/targets.ts';

const MINUTES = Number(process.env.MINUTES ?? 10);
const GIB = 2 ** 30;
const options = { timeout: (MINUTES + 20) * 60_000 };

/** Calls `write` for ten minutes, and reports on each. */
async function sustain(title, members, write) {
  const rows: (string | number)[][] = [
    ['Minute', 'IOPS', 'p99 ms', 'Worst ms', 'Elections', 'Collections', 'Largest replica, GiB', 'Peak memory, MB'],
  ];
  const electionsBefore = await counted(members, 'cloudfs_elections_won_total');
  const startedAt = performance.now();
  for (let minute = 1; minute <= MINUTES; minute++) {
    const runs = [];
    while (performance.now() - startedAt < minute * 60_000) {
      const figures = await write();
      runs.push({ ...figures, bytes: Math.max(...(await Promise.all(members.map(storedBytes)))) });
    }
    const most = (field) => Math.max(...runs.map((run) => run[field]));
    rows.push([
      `${minute}`,
      runs.reduce((sum, { iops }) => sum + iops, 0) / runs.length,
      most('p99Ms'),
      most('worstMs'),
      `${(await counted(members, 'cloudfs_elections_won_total')) - electionsBefore}`,
      `${await counted(members, 'cloudfs_collections_total')}`,
      most('bytes') / GIB,
      peakMegabytes(members),
    ]);
  }
  printTable(title, rows);
}

test('a thin disk with 100 snapshots', options, async (context) => {
  needsSpace(context, 60 * GIB);
  const { disk, target, members } = await cloudfsDisk(await startCluster(3), 3, '1t');
  for (let index = 0; index < 100; index++) {
    await measure(target, RANDOM_WRITES, '1t', ...scattered(2 ** 23, 100 + index));
    await members[0].api('snapshot', { disk, name: `s${index}` });
  }
  // Over the whole disk, but to the same 3 GiB of blocks again and again, so that there is garbage.
  let run = 0;
  const write = () => measure(target, RANDOM_WRITES, '1t', ...scattered(GIB / 2, run++ % 6));
  await sustain('Thin 1 TiB, three copies, 100 snapshots of 8 MiB, and 3 GiB that is overwritten.', members, write);
});

test('a full disk', options, async (context) => {
  const size = process.env.SIZE ?? '16g';
  needsSpace(context, 3.5 * parseSize(size) + 5 * GIB);
  const { target, members } = await cloudfsDisk(await startCluster(1), 1, size);
  await measure(target, SEQUENTIAL_WRITES, size);
  await sustain(`Full ${size}, one copy.`, members, () => measure(target, RANDOM_WRITES, size, ...lasting(15)));
});
