import { closeSync, fsyncSync, mkdirSync, openSync, readdirSync, writeSync } from 'node:fs';
import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import { test } from 'vitest';
import { needs, output, Program, startCluster } from '../e2e/helpers/cluster.ts';
import { mountExt4, needsMounts } from '../e2e/helpers/mounts.ts';
import { median, printTable } from './helpers/report.ts';
import { cloudfsDisk, startQemuNbd } from './helpers/targets.ts';

const SIZE = '4g';
const SECONDS = 5;
const ROUNDS = 3;
const POSTGRES = '/usr/lib/postgresql';

/** A server on a Unix socket in its own directory, with a database of scale 10. Gives a way to run pgbench on it. */
async function startPostgres(mounted: string) {
  const data = join(mounted, 'postgres');
  const bin = join(POSTGRES, readdirSync(POSTGRES)[0], 'bin');
  const asPostgres = (name: string, ...args: string[]) => [
    'setpriv',
    '--reuid=postgres',
    '--regid=postgres',
    '--clear-groups',
    join(bin, name),
    ...args,
  ];
  await output(['install', '-d', '-o', 'postgres', data]);
  await output(asPostgres('initdb', data), { cwd: '/' });
  const server = new Program(asPostgres('postgres', '-D', data, '-k', data, '-h', ''), { cwd: '/' });
  await server.printed('ready to accept connections');
  const pgbench = (...args: string[]) => output(asPostgres('pgbench', '-h', data, ...args, 'postgres'), { cwd: '/' });
  await pgbench('--initialize', '--scale=10');
  const transactions = async (clients: number) =>
    Number(/tps = ([\d.]+)/.exec(await pgbench(`--client=${clients}`, `--time=${SECONDS}`))![1]);
  return { transactions, stop: () => (server.child.kill('SIGINT'), server.ended) };
}

/** As a mail server does: each 4 KiB file is synced, and then its directory. */
function smallFiles(mounted: string): number {
  const path = join(mounted, randomBytes(8).toString('hex'));
  mkdirSync(path);
  const directory = openSync(path, 'r');
  let count = 0;
  for (const until = performance.now() + SECONDS * 1000; performance.now() < until; count++) {
    const file = openSync(join(path, `${count}`), 'w');
    writeSync(file, randomBytes(4096));
    fsyncSync(file);
    closeSync(file);
    fsyncSync(directory);
  }
  closeSync(directory);
  return count / SECONDS;
}

test('applications on ext4', { timeout: 1_800_000 }, async (context) => {
  needsMounts(context);
  needs(context, 'pgbench', 'postgresql');
  const cluster = await startCluster(3);
  const uris = [];
  for (const replicas of [3, 1]) {
    const { disk, members } = await cloudfsDisk(cluster, replicas, SIZE);
    uris.push(members[0].nbdUrl(disk));
  }
  const sites = [];
  for (const uri of [...uris, await startQemuNbd(SIZE)]) {
    const { directory } = await mountExt4(uri);
    sites.push({ directory, ...(await startPostgres(directory)) });
  }
  const jobs = {
    'pgbench, 1 client, transactions/s': (site) => site.transactions(1),
    'pgbench, 8 clients, transactions/s': (site) => site.transactions(8),
    'Small files with fsync, files/s': (site) => smallFiles(site.directory),
  };
  const rows: (string | number)[][] = [['Job', 'CloudFS, 3 copies', 'CloudFS, 1 copy', 'qemu-nbd']];
  for (const [name, job] of Object.entries(jobs)) {
    const runs = sites.map((): number[] => []);
    for (let round = 0; round < ROUNDS; round++)
      for (const [index, site] of sites.entries()) runs[index].push(await job(site));
    rows.push([name, ...runs.map(median)]);
  }
  for (const site of sites) await site.stop();
  printTable(`ext4 on a loop device on nbdfuse. Medians of ${ROUNDS} runs of ${SECONDS} s.`, rows);
});
