import { setTimeout as sleep } from 'node:timers/promises';
import { test } from 'vitest';
import { attachWithoutKernel, healthy, keepBusy } from '../e2e/attach/helpers.ts';
import { startCluster } from '../e2e/helpers/cluster.ts';
import { median, printTable } from './helpers/report.ts';

const ROUNDS = Number(process.env.ROUNDS ?? 3);
const DEPTH = 4;
/** Long enough for a primary to follow its client back. */
const SETTLE_MS = 2500;

test('the pause of IO in a rolling restart', { timeout: 600_000 }, async () => {
  const cluster = await startCluster(3, { separate: true });
  const { hosts } = cluster;
  const disks = [];
  for (const host of hosts) disks.push((await host.api('newdisk', { size: 2 ** 30 })).disk);
  const attached = [];
  for (const [index, host] of hosts.entries()) {
    attached.push(keepBusy((await attachWithoutKernel(host, disks[index])).client, DEPTH));
  }
  const shared = (await hosts[0].api('newdisk', { size: 2 ** 30 })).disk;

  const pauses: Record<string, number[]> = {};
  const note = (what: string, ms: number) => (pauses[what] ??= []).push(ms);
  for (let step = 0; step < ROUNDS * hosts.length; step++) {
    const [host, next] = [hosts[step % hosts.length], hosts[(step + 1) % hosts.length]];
    // The primary goes to the first client's host, and stays there once a second host has one too.
    const own = keepBusy(await host.connect(shared), 1);
    await sleep(SETTLE_MS);
    const client = await next.connect(shared);
    const remote = keepBusy(client, DEPTH, 2 ** 20);
    await remote.advances();
    for (const load of [remote, ...attached]) load.longestMs = 0;

    await host.stop('node');
    const stoppedAt = performance.now();
    await host.start('node');
    note('The node is down for', performance.now() - stoppedAt);
    for (const disk of [shared, ...disks]) await healthy(next, disk);
    await sleep(SETTLE_MS);

    await remote.stop();
    await client.disconnect();
    await own.ended.catch(() => undefined);
    note('NBD through another host, when the primary restarts', remote.longestMs);
    for (const [index, { longestMs }] of attached.entries()) {
      note(`Attached, when ${hosts[index] === host ? 'its own host, the primary,' : 'a follower'} restarts`, longestMs);
    }
  }
  await Promise.all(attached.map((load) => load.stop()));
  const rows = Object.entries(pauses).map(([what, values]) => [what, median(values), Math.max(...values)]);
  printTable(`The longest wait for an answer in each of ${ROUNDS * hosts.length} restarts, in ms`, [
    ['Client', 'Median', 'Worst'],
    ...rows,
  ]);
});
