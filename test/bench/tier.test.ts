import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer, request } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { smallFileSystem } from '../e2e/cluster/disks.ts';
import { s3Bucket } from '../e2e/helpers/ceph.ts';
import { startCluster, waitFor } from '../e2e/helpers/cluster.ts';
import { directoryStore, fill, localMib, MiB, store, tierOf, verify } from '../e2e/tier/helpers.ts';
import {
  lasting,
  measure,
  nameOf,
  nbdTarget,
  RANDOM_READS,
  RANDOM_WRITES,
  SEQUENTIAL_READS,
  SEQUENTIAL_WRITES,
} from './helpers/fio.ts';
import { median, printTable } from './helpers/report.ts';

vi.setConfig({ testTimeout: 900_000 });

const ROUNDS = 3;
const SECONDS = 3;
const SIZE_MIB = 512;
const JOBS = [
  { ...RANDOM_WRITES, depth: 1, flush: true },
  { ...RANDOM_WRITES, flush: true },
  { ...RANDOM_WRITES, depth: 1 },
  RANDOM_WRITES,
  SEQUENTIAL_WRITES,
];

const targetOf = (host, disk) => nbdTarget(disk, host.nbdUrl(disk));

/** The CPU time that the hosts' nodes have used, in milliseconds. */
function nodesMs(hosts) {
  const fields = hosts.map((host) =>
    readFileSync(`/proc/${host.pid('node')}/stat`, 'utf8')
      .split(') ')[1]
      .split(' '),
  );
  return fields.reduce((sum, field) => sum + 10 * (Number(field[11]) + Number(field[12])), 0);
}

/** Passes requests on to the S3 server, and counts them. */
async function countingProxy(endpoint) {
  const counts = new Map();
  const server = createServer((incoming, outgoing) => {
    const { method, url, headers } = incoming;
    const kind = url.includes('list-type') ? 'LIST' : method;
    counts.set(kind, (counts.get(kind) ?? 0) + 1);
    const passed = request(endpoint + url, { method, headers }, (answer) =>
      answer.pipe(outgoing.writeHead(answer.statusCode, answer.headers)),
    );
    incoming.pipe(passed.on('error', () => outgoing.destroy()));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  return { endpoint: `http://127.0.0.1:${server.address().port}`, counts };
}

test('writes to a tiered disk and to a plain one', async (context) => {
  const { hosts } = await startCluster(3, { env: (await s3Bucket(context)).env });
  const [host] = hosts;
  const rows = [['Job', 'Plain, IOPS', 'Tiered, IOPS', 'Share, %', 'Plain, ms/MiB', 'Tiered, ms/MiB', 'Worst lag, s']];
  for (const job of JOBS) {
    const runs = { plain: [], tiered: [] };
    let lagMs = 0;
    for (let round = 0; round < 2 * ROUNDS; round++) {
      const tier = round % 2 === 1;
      const { disk } = await host.api('newdisk', { size: 1024 * MiB, tier });
      const watch = setInterval(async () => {
        const [report] = await host.node('replicas', { disks: [disk] });
        lagMs = Math.max(lagMs, report?.log?.tier?.lagMs ?? 0);
      }, 250);
      const usedMs = nodesMs(hosts);
      const { iops } = await measure(targetOf(host, disk), job, '1g', ...lasting(SECONDS));
      if (tier) await store(host, disk);
      const [{ log }] = await host.node('replicas', { disks: [disk] });
      runs[tier ? 'tiered' : 'plain'].push({ iops, cost: (nodesMs(hosts) - usedMs) / (log.head.address / MiB) });
      clearInterval(watch);
      await host.api('rm', { disk });
      await waitFor(async () => (await host.api('stored', {})).length === 0);
      await sleep(1000);
    }
    const medians = (key) => [runs.plain, runs.tiered].map((some) => median(some.map((run) => run[key])));
    const [plain, tiered] = medians('iops');
    rows.push([nameOf(job), plain, tiered, (100 * tiered) / plain, ...medians('cost'), lagMs / 1000]);
  }
  printTable("Three replicas, store in S3. The times are the three nodes' CPU", rows);
});

test('upload, cold reads and restore, with their requests', async (context) => {
  const bucket = await s3Bucket(context);
  const { endpoint, counts } = await countingProxy(bucket.endpoint);
  const env = {
    ...bucket.env,
    CLOUDFS_STORE_ENDPOINT: endpoint,
    CLOUDFS_CACHE_DISK_SIZE: '64M',
    CLOUDFS_CACHE_MEMORY_SIZE: '32M',
  };
  const [host] = (await startCluster(3, { env })).hosts;
  const disk = await host.cli('newdisk', '--size', `${SIZE_MIB}M`);
  const target = targetOf(host, disk);
  await measure(target, SEQUENTIAL_WRITES, `${SIZE_MIB}m`);
  const verbs = ['PUT', 'GET', 'LIST', 'DELETE'];
  const rows = [['Work', 'MiB/s', ...verbs.map((verb) => `${verb} a GiB`)]];
  const timed = async (name, job) => {
    counts.clear();
    const startedAt = performance.now();
    const mib = (await job()) ?? SIZE_MIB;
    const seconds = (performance.now() - startedAt) / 1000;
    rows.push([name, mib / seconds, ...verbs.map((verb) => ((counts.get(verb) ?? 0) * 1024) / mib)]);
  };
  await timed('Upload', async () => void (await host.cli('tier', disk, '--wait')));
  await waitFor(async () => (await localMib(host)) < 80);
  await timed('Cold 1 MiB reads, in order', async () => void (await measure(target, SEQUENTIAL_READS, `${SIZE_MIB}m`)));
  await timed('Cold 4 KiB reads, at random', async () => {
    const { operations } = await measure(target, RANDOM_READS, `${SIZE_MIB}m`, ...lasting(SECONDS));
    return operations / 256;
  });
  await timed('Restore', async () => void (await host.cli('restore', disk)));
  printTable(`${SIZE_MIB} MiB, three replicas, store in S3`, rows);
});

test('a disk ten times the file system of its host', async (context) => {
  const data = await smallFileSystem(context, '256m');
  const { env } = await directoryStore();
  const [host] = (await startCluster([{ data }], { env })).hosts;
  const disk = await host.cli('newdisk', '1', '--tier', '--size', '2560M');
  const startedAt = performance.now();
  await fill(host, disk, 2560);
  const seconds = (performance.now() - startedAt) / 1000;
  await verify(host, disk, 2560);
  expect(await tierOf(host, disk)).toMatchObject({ fault: null });
  printTable('2,560 MiB on a host with 256 MiB, default settings', [['Write, MiB/s'], [2560 / seconds]]);
});
