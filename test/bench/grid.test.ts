import { readFileSync } from 'node:fs';
import { parse } from 'smol-toml';
import { test } from 'vitest';
import * as z from 'zod';
import { startCluster } from '../e2e/helpers/cluster.ts';
import { lasting, measure, nameOf, nbdTarget, SEQUENTIAL_WRITES, type Target } from './helpers/fio.ts';
import { figure, median, printTable } from './helpers/report.ts';
import { cloudfsDisk, rbdTarget, startNbdkit, startQemuNbd } from './helpers/targets.ts';

const jobSchema = z.strictObject({
  pattern: z.enum(['read', 'write', 'randread', 'randwrite', 'randrw']),
  block: z.string(),
  depth: z.int().positive(),
  flush: z.boolean().optional(),
  aim: z.number().optional(),
});
const { seconds, rounds, size, jobs } = z
  .strictObject({ seconds: z.int().positive(), rounds: z.int().positive(), size: z.string(), jobs: z.array(jobSchema) })
  .parse(parse(readFileSync(process.env.GRID ?? new URL('grid.toml', import.meta.url), 'utf8')));

const options = { timeout: 600_000 + jobs.length * rounds * seconds * 10_000 };

/** Each round visits every target in turn, so that a slow spell of the machine hits them all. */
async function compare(title: string, targets: Target[], withAims = false): Promise<void> {
  for (const target of targets) {
    await measure(target, SEQUENTIAL_WRITES, size);
    // V8 takes some thousands of requests to compile the write path, which a VM's disk is long past.
    await measure(target, jobs[0], size, ...lasting(rounds * seconds));
  }
  const [first, ...others] = targets.map(({ name }) => name);
  const heading = [
    `${first} IOPS`,
    ...others.flatMap((name) => [`${name} IOPS`, 'Ratio']),
    ...(withAims ? ['Aim'] : []),
  ];
  const rows: (string | number)[][] = [['Workload', ...heading, 'p99 ms', 'CPU µs an operation']];
  for (const job of jobs) {
    const runs = targets.map(() => [] as Awaited<ReturnType<typeof measure>>[]);
    for (let round = 0; round < rounds; round++) {
      for (const [index, target] of targets.entries())
        runs[index].push(await measure(target, job, size, ...lasting(seconds)));
    }
    const medians = (field: 'iops' | 'p99Ms' | 'cpuMicroseconds') =>
      runs.map((own) => median(own.map((run) => run[field])));
    const [iops, ...otherIops] = medians('iops');
    rows.push([
      nameOf(job),
      iops,
      ...otherIops.flatMap((other) => [other, iops / other]),
      ...(withAims ? [`${job.aim ?? ''}`] : []),
      medians('p99Ms').map(figure).join(' / '),
      medians('cpuMicroseconds').map(figure).join(' / '),
    ]);
  }
  printTable(
    `${title} Medians of ${rounds} runs of ${seconds} s; each ratio is of ${first} to the column before it.`,
    rows,
  );
}

test('three copies', options, async () => {
  const { target } = await cloudfsDisk(await startCluster(3), 3, size);
  const title = 'Three copies. RBD syncs every write, so only a row with a flush compares equal durability.';
  await compare(title, [target, await rbdTarget(size)], true);
});

test('one copy', options, async () => {
  const { target } = await cloudfsDisk(await startCluster(1), 1, size);
  const peers = [nbdTarget('qemu-nbd', await startQemuNbd(size)), nbdTarget('nbdkit', await startNbdkit(size))];
  await compare('One copy.', [target, ...peers]);
});

test('other paths', options, async () => {
  const { through, members, outsider } = await cloudfsDisk(await startCluster(4), 3, size);
  const sealed = await cloudfsDisk(await startCluster(3, { env: { CLOUDFS_PEER_ENCRYPTION: 'always' } }), 3, size);
  await compare("Three copies: through a replica's host, through a host with none, and with encrypted links.", [
    through('Local', members[0]),
    through('Remote', outsider!),
    sealed.through('TLS', sealed.members[0]),
  ]);
});
