import { test } from 'vitest';
import { parseSize } from '../../node/api/units.ts';
import { startCluster, waitFor } from '../e2e/helpers/cluster.ts';
import * as fio from './helpers/fio.ts';
import { figure, printTable } from './helpers/report.ts';
import { cloudfsDisk } from './helpers/targets.ts';

const options = { timeout: 900_000 };

test('sixteen busy disks on one host', options, async () => {
  const size = '64m';
  const cluster = await startCluster(3);
  const targets: fio.Target[] = [];
  for (let count = 0; count < 16; count++) {
    targets.push((await cloudfsDisk(cluster, 3, size)).through('CloudFS', cluster.hosts[0]));
  }
  const together = async (jobOf: (index: number) => fio.Job, seconds: number) => {
    const jobs = targets.flatMap(({ flags }, index) => [`--name=${index}`, ...flags, ...fio.flagsOf(jobOf(index))]);
    return (await fio.runFio([`--size=${size}`, ...fio.lasting(seconds), ...jobs])).map(fio.figuresOf);
  };
  for (const target of targets) await fio.measure(target, fio.SEQUENTIAL_WRITES, size);
  // Long enough for every primary to follow its client.
  await together(() => fio.RANDOM_WRITES, 3);
  const rows: (string | number)[][] = [['Workload', 'IOPS of all', 'Slowest disk', 'Fastest disk', 'Worst p99 ms']];
  const report = (name: string, disks) => {
    const iops = disks.map((disk) => disk.iops);
    const total = iops.reduce((sum, value) => sum + value);
    rows.push([name, total, Math.min(...iops), Math.max(...iops), Math.max(...disks.map(({ p99Ms }) => p99Ms))]);
  };
  for (const job of [fio.RANDOM_WRITES, fio.RANDOM_READS]) report(fio.nameOf(job), await together(() => job, 8));
  const beside = await together((index) => (index === 0 ? fio.SEQUENTIAL_WRITES : fio.RANDOM_WRITES), 8);
  report(`15 of the first kind, beside one that writes ${figure(beside[0].iops)} MiB/s`, beside.slice(1));
  printTable('Sixteen disks with three copies, all used through one host.', rows);
});

test('a guest during a rebuild', options, async () => {
  const size = '2g';
  const cluster = await startCluster(4, { env: { CLOUDFS_REPAIR_AFTER: '1s' } });
  const { disk, target, members } = await cloudfsDisk(cluster, 3, size);
  await fio.measure(target, fio.SEQUENTIAL_WRITES, size);
  const job: fio.Job = { pattern: 'randrw', block: '4k', depth: 4 };
  const guest = () => fio.measure(target, job, size, '--rate_iops=1000', ...fio.lasting(10));
  const before = await guest();
  const replicas = async () => (await members[0].api('info', { disk })).replicas;
  await members[2].kill();
  await waitFor(async () => (await replicas()).some(({ role }) => role === 'learner'), 60_000);
  const startedAt = performance.now();
  const isWhole = async () =>
    (await replicas()).filter(({ role, state }) => role === 'voter' && state !== 'offline').length === 3;
  const [during, seconds] = await Promise.all([
    guest(),
    waitFor(isWhole, 300_000).then(() => (performance.now() - startedAt) / 1000),
  ]);
  const rate = figure(parseSize(size) / 2 ** 20 / seconds);
  printTable(
    `A guest at 2,000 IOPS, half of them writes. Rebuilding ${size} took ${figure(seconds)} s: ${rate} MiB/s.`,
    [
      ['Guest', 'IOPS', 'p99 ms', 'Worst ms'],
      ['Before', before.iops, before.p99Ms, before.worstMs],
      ['In the first 10 s of the rebuild', during.iops, during.p99Ms, during.worstMs],
    ],
  );
});
