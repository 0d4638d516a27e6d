import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test, vi } from 'vitest';
import { startCluster, waitFor } from '../e2e/helpers/cluster.ts';
import { fio, procField, storedBytes } from '../e2e/helpers/usage.ts';

vi.setConfig({ testTimeout: 900_000 });

const MIB = 2 ** 20;
const FILL = ['--rw=write', '--bs=1m', '--iodepth=8', '--end_fsync=1'];
const SCATTER = ['--rw=randwrite', '--bs=4k', '--iodepth=32'];

const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

async function secondsOf(job) {
  const startedAt = performance.now();
  await job();
  return Number(((performance.now() - startedAt) / 1000).toFixed(2));
}

test.each([
  ['uniform', 'random'],
  ['skewed', 'zoned:90/10:10/90'],
])('ten %s overwrites of a disk', async (_, distribution) => {
  const size = 512 * MIB;
  const [host] = (await startCluster(1, { env: { CLOUDFS_HISTORY_MAX_SIZE: '64M' } })).hosts;
  const disk = await host.cli('newdisk', '1', '--size', `${size}`);
  await fio(host, disk, ...FILL, `--size=${size}`);
  const writtenBefore = procField(host, 'io', 'write_bytes');
  const rounds = [];
  for (let round = 0; round < 10; round++) {
    const iops = await fio(host, disk, ...SCATTER, `--size=${size}`, `--random_distribution=${distribution}`);
    const residentMib = Math.round(procField(host, 'status', 'VmRSS') / 1024);
    rounds.push({ iops, storedMib: Math.round((await storedBytes(host)) / MIB), residentMib });
  }
  const bound = 1.3 * (size + 64 * MIB) + 64 * MIB;
  await sleep(10_000);
  await waitFor(async () => (await storedBytes(host)) < bound);
  const amplification = (procField(host, 'io', 'write_bytes') - writtenBefore) / (10 * size);
  console.table(rounds);
  console.log(
    `write amplification ${amplification.toFixed(2)}; at rest ${Math.round((await storedBytes(host)) / MIB)} MiB`,
  );
  expect(await host.json('scrub', disk)).toMatchObject([{ result: { healed: 0, lost: 0 } }]);
});

test('a hundred branches, each of the last', async () => {
  const [host] = (await startCluster(1)).hosts;
  const disks = [await host.cli('newdisk', '1', '--size', '1G')];
  await fio(host, disks[0], ...FILL, '--size=1g');
  const before = await storedBytes(host);
  for (let depth = 1; depth <= 100; depth++) {
    disks.push(await host.cli('branch', disks.at(-1)));
    if (depth > 1) await fio(host, disks.at(-1), ...SCATTER, '--size=1g', '--io_size=1m', '--end_fsync=1');
  }
  await sleep(10_000);
  const rates = { 1: [], 100: [] };
  for (let round = 0; round < 5; round++) {
    for (const depth of [1, 100]) {
      rates[depth].push(
        await fio(
          host,
          disks[depth],
          '--rw=randread',
          '--bs=4k',
          '--iodepth=32',
          '--size=1g',
          '--runtime=2',
          '--time_based',
        ),
      );
    }
  }
  const addedMib = Math.round(((await storedBytes(host)) - before) / MIB);
  console.log(
    `reads a second at depth 1: ${median(rates[1])}, at depth 100: ${median(rates[100])}; ${addedMib} MiB for 99 MiB written`,
  );
  expect(await host.json('ls')).toHaveLength(101);
});

test('branching and restarting a large disk that is being written', async () => {
  const cluster = await startCluster(3);
  const [host] = cluster.hosts;
  const disk = await host.cli('newdisk', '3', '--size', '1P');
  await fio(host, disk, ...FILL, '--size=2g');
  const writing = fio(host, disk, ...SCATTER, '--size=2g', '--runtime=25', '--time_based', '--rate_iops=5000');
  await sleep(5000);
  const seconds = { head: [], past: [], command: [] };
  for (let round = 0; round < 5; round++) {
    seconds.head.push(await secondsOf(() => host.api('branch', { rev: disk })));
    seconds.past.push(await secondsOf(() => host.api('branch', { rev: `${disk}@3s` })));
    seconds.command.push(await secondsOf(() => host.cli('branch', disk)));
  }
  await writing;
  await host.kill();
  console.log('seconds for a branch', seconds, 'and for a restart', await secondsOf(() => host.start()));
  expect(await host.json('ls')).toHaveLength(16);
});

test('a history of a million versions', async () => {
  const [host] = (await startCluster(1)).hosts;
  const disk = await host.cli('newdisk', '1', '--size', '8G');
  await fio(host, disk, '--rw=randtrim', '--bs=4k', '--iodepth=1', '--size=8g', '--number_ios=1000000');
  const { total, versions } = await host.node('history', { disk, limit: 1, before: 100_000 });
  let log;
  const logSeconds = await secondsOf(async () => (log = await host.cli('log', disk)));
  const branchSeconds = await secondsOf(() => host.cli('branch', versions[0].version));
  await host.kill();
  console.log(log, { total, logSeconds, branchSeconds, restartSeconds: await secondsOf(() => host.start()) });
  expect(total).toBeGreaterThanOrEqual(1_000_000);
});
