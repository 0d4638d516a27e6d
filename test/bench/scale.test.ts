import { test } from 'vitest';
import { startCluster } from '../e2e/helpers/cluster.ts';
import { procField } from '../e2e/helpers/usage.ts';
import { lasting, measure, RANDOM_READS, RANDOM_WRITES } from './helpers/fio.ts';
import { printTable } from './helpers/report.ts';
import { cloudfsDisk } from './helpers/targets.ts';

test.for(['1g', '10g'])('%s written at random', { timeout: 1_800_000 }, async (size) => {
  // What `cloudfs up` and the systemd unit give a node.
  const env = { UV_THREADPOOL_SIZE: '16', MALLOC_ARENA_MAX: '1' };
  const cluster = await startCluster(3, { separate: true, env });
  const { disk, target, members } = await cloudfsDisk(cluster, 3, size);
  const written = await measure(target, RANDOM_WRITES, size);
  await measure(target, RANDOM_READS, size, ...lasting(3));
  // The kill comes right after more writes, so that there is a log to replay.
  await measure(target, RANDOM_WRITES, size, ...lasting(3));
  const peakBytes = Math.max(...members.map((host) => procField(host, 'status', 'VmHWM'))) * 1024;
  await members[0].kill('node');
  const killedAt = performance.now();
  await members[0].start('node');
  const readyAt = performance.now();
  await (await members[0].connect(disk)).read(0, 4096);
  printTable(`Every block of ${size} written once, in random order.`, [
    ['Write IOPS', 'Peak memory of a node, MB', 'Ready after kill -9, s', 'First read, s'],
    [written.iops, peakBytes / 1e6, (readyAt - killedAt) / 1000, (performance.now() - killedAt) / 1000],
  ]);
});
