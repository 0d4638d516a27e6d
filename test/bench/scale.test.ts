import { test } from 'vitest';
import { parseSize } from '../../node/api/units.ts';
import { CLOUDFS, output, startCluster } from '../e2e/helpers/cluster.ts';
import { directoryStore } from '../e2e/tier/helpers.ts';
import { lasting, measure, RANDOM_WRITES, scattered } from './helpers/fio.ts';
import { needsSpace, peakMegabytes, secondsOf } from './helpers/machine.ts';
import { printTable } from './helpers/report.ts';
import { cloudfsDisk } from './helpers/targets.ts';

/** Another disk's client, which asks for little and notes its longest wait. */
async function bystander(host) {
  const { disk } = await host.api('newdisk', { replicas: 2, size: 2 ** 20 });
  return async (job) => {
    const client = await host.connect(disk);
    let [worstMs, isOver] = [0, false];
    const running = secondsOf(job).finally(() => (isOver = true));
    await client.read(0, 4096);
    while (!isOver) {
      worstMs = Math.max(worstMs, 1000 * (await secondsOf(() => client.write(0, Buffer.alloc(4096, 1)))));
      await Promise.race([running, new Promise((resolve) => setTimeout(resolve, 10))]);
    }
    await client.disconnect();
    return [await running, worstMs];
  };
}

test.for(['1g', '10g'])('all that walks %s written at random', { timeout: 3_600_000 }, async (size, context) => {
  needsSpace(context, 6 * parseSize(size));
  const env = {
    ...(await directoryStore()).env,
    CLOUDFS_HISTORY_KEEP: '0s',
    CLOUDFS_REPAIR_BANDWIDTH: 'unlimited',
    // What `cloudfs up` and the systemd unit give a node.
    UV_THREADPOOL_SIZE: '16',
    MALLOC_ARENA_MAX: '1',
  };
  const cluster = await startCluster(2, { separate: true, env });
  const { disk, target, members } = await cloudfsDisk(cluster, 1, size);
  const [host] = members;
  await measure(target, RANDOM_WRITES, size);
  await host.cli('snapshot', disk, 'old');
  await measure(target, RANDOM_WRITES, size, ...scattered(parseSize(size) / 50, 1));
  // The kill comes right after more writes, so that there is a log to replay.
  await measure(target, RANDOM_WRITES, size, ...lasting(1));
  await host.kill('node');
  const restart = await secondsOf(async () => {
    await host.start('node');
    const client = await host.connect(disk);
    await client.read(0, 4096);
    await client.disconnect();
  });
  const rows: (string | number)[][] = [
    ['Job', 'Seconds', 'Longest wait of another disk, ms', 'Peak memory so far, MB'],
    ['First read after kill -9', restart, '', peakMegabytes([host])],
  ];
  const beside = await bystander(host);
  const discarding = (...args) =>
    output(['sh', '-c', '"$@" > /dev/null', 'sh', ...CLOUDFS, ...args], { env: host.commandEnv });
  const jobs = {
    info: () => host.api('space', { disk }, { timeoutMs: Infinity }),
    diff: () => discarding('diff', `${disk}@old`, disk),
    'Snapshot deletion and gc': () =>
      host.cli('snapshot', disk, 'old', '--delete', '--yes').then(() => host.cli('gc', disk)),
    scrub: () => host.cli('scrub', disk),
    export: () => discarding('export', disk, '-'),
    Rebuild: () => host.cli('replicas', disk, '2'),
    tier: () => host.cli('tier', disk, '--wait'),
    restore: () => host.cli('restore', disk, '--replicas', '1', '--name', 'restored'),
    rm: () => host.cli('rm', disk, '--yes'),
  };
  for (const [name, job] of Object.entries(jobs))
    rows.push([name, ...(await beside(job)), peakMegabytes(cluster.hosts)]);
  printTable(`Every block of ${size} written once, in random order.`, rows);
});
