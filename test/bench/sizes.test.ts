import { test } from 'vitest';
import { parseSize } from '../../node/api/units.ts';
import { startCluster } from '../e2e/helpers/cluster.ts';
import { evictSegments } from '../e2e/helpers/mounts.ts';
import { procField } from '../e2e/helpers/usage.ts';
import { measure, RANDOM_READS, RANDOM_WRITES, scattered, SEQUENTIAL_READS, SEQUENTIAL_WRITES } from './helpers/fio.ts';
import { needsSpace, peakMegabytes } from './helpers/machine.ts';
import { figure, median, printTable } from './helpers/report.ts';
import { cloudfsDisk } from './helpers/targets.ts';

const FULL = process.env.SIZE ?? '16g';
const ROUNDS = 5;
const ROUND_BYTES = 2 ** 28;
const options = { timeout: 3_600_000 };

test('random IO on disks of three sizes', options, async (context) => {
  needsSpace(context, 3 * (parseSize(FULL) + 2 ** 31 + 3 * ROUNDS * ROUND_BYTES));
  const cluster = await startCluster(3);
  const [host] = cluster.hosts;
  const disks = [];
  for (const [name, size] of [
    [`Full ${FULL}`, FULL],
    ['Full 1g', '1g'],
    ['Thin 1t', '1t'],
  ]) {
    const target = (await cloudfsDisk(cluster, 3, size)).through(name, host);
    // This also brings the primary to the host, and has V8 compile the write path.
    if (name.startsWith('Full')) await measure(target, SEQUENTIAL_WRITES, size);
    await measure(target, RANDOM_WRITES, size, ...scattered(ROUND_BYTES / 2, ROUNDS));
    disks.push({ name, size, target, writes: [], reads: [] });
  }
  for (let round = 0; round < ROUNDS; round++) {
    for (const { size, target, writes, reads } of disks) {
      const before = procField(host, 'io', 'write_bytes');
      const written = await measure(target, RANDOM_WRITES, size, ...scattered(ROUND_BYTES, round));
      reads.push(await measure(target, RANDOM_READS, size, ...scattered(ROUND_BYTES, round)));
      writes.push({ ...written, driveBytes: procField(host, 'io', 'write_bytes') - before });
    }
  }
  const iopsOf = (runs) => median(runs.map(({ iops }) => iops));
  const [large, small, thin] = disks;
  printTable(`Three copies. Medians of ${ROUNDS} rounds. A node took ${figure(peakMegabytes(cluster.hosts))} MB.`, [
    ['Disk', 'Write IOPS', 'Of 1g', 'Worst write, ms', 'Bytes to the drive for each', 'Read IOPS', 'Of 1g'],
    ...[small, large, thin].map(({ name, writes, reads }) => [
      name,
      iopsOf(writes),
      iopsOf(writes) / iopsOf(small.writes),
      Math.max(...writes.map(({ worstMs }) => worstMs)),
      writes.reduce((sum, { driveBytes }) => sum + driveBytes, 0) / (ROUNDS * ROUND_BYTES),
      iopsOf(reads),
      iopsOf(reads) / iopsOf(small.reads),
    ]),
  ]);
});

test('sequential reads of a disk that ages', options, async (context) => {
  const size = '2g';
  needsSpace(context, 5 * parseSize(size));
  const cluster = await startCluster(1, { env: { CLOUDFS_HISTORY_KEEP: '0s' } });
  const [host] = cluster.hosts;
  const disks = [await cloudfsDisk(cluster, 1, size), await cloudfsDisk(cluster, 1, size)];
  for (const { target } of disks) await measure(target, SEQUENTIAL_WRITES, size);
  await measure(disks[1].target, RANDOM_WRITES, size);
  await host.cli('gc', disks[1].disk);
  // In turns, since the drive's own speed varies.
  const rates = disks.map(() => []);
  for (let round = 0; round < ROUNDS; round++) {
    for (const [index, { target }] of disks.entries()) {
      await evictSegments(host.data);
      rates[index].push((await measure(target, SEQUENTIAL_READS, size)).iops);
    }
  }
  const [fresh, aged] = rates.map(median);
  printTable(`Cold 1 MiB reads of ${size} with one copy. The aged disk was overwritten at random, and collected.`, [
    ['Fresh, MiB/s', 'Aged, MiB/s', 'Of fresh'],
    [fresh, aged, aged / fresh],
  ]);
});
