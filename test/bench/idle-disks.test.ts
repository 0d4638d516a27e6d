import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { startCluster } from '../e2e/helpers/cluster.ts';

const DISKS = 1000;
/** V8 goes on tidying its heap for over a minute after the work. */
const SETTLE_MS = 100_000;
const WINDOW_MS = 40_000;
const MS_PER_TICK = 10;

/** User and system time: fields 14 and 15 of proc_pid_stat(5). */
function cpuMs(pid: number) {
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(' ');
  return (Number(fields[13]) + Number(fields[14])) * MS_PER_TICK;
}

test('the cost of idle disks', { timeout: 600_000 }, async () => {
  const { hosts } = await startCluster(3, { separate: true });
  for (let i = 0; i < DISKS; i += 4) {
    await Promise.all([0, 1, 2, 0].map((index) => hosts[index].api('newdisk', { size: 2 ** 30 })));
  }
  await sleep(SETTLE_MS);
  const used = () => hosts.flatMap((host) => [cpuMs(host.pid('node')), cpuMs(host.pid('replicator'))]);
  const before = used();
  await sleep(WINDOW_MS);
  const percents = used().map((ms, index) => (((ms - before[index]) / WINDOW_MS) * 100).toFixed(2));
  console.log(`Percent of a core for each node and its replicator, with ${DISKS} idle disks: ${percents.join(', ')}`);
  expect((await hosts[0].api('ls', {})).filter(({ health }) => health === 'healthy')).toHaveLength(DISKS);
});
