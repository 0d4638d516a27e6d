import { join } from 'node:path';
import { expect, onTestFinished, test, type TestContext } from 'vitest';
import { type Host, startCluster, temporaryDirectory, waitFor } from '../helpers/cluster.ts';
import { NbdClient } from '../helpers/nbd-client.ts';
import { newDisk, settledPrimary } from '../nbd/disks.ts';
import { violationsOf } from './history.ts';
import { Network } from './network.ts';
import { readBlock, Worker } from './workload.ts';

const BLOCKS = [0, 1, 2, 3];
/** The target is 2 s. This bound must hold on a busy machine too. */
const PAUSE_LIMIT_MS = 15_000;
const options = { timeout: 300_000 };

/** Four hosts in namespaces, each with a writer and a reader. Those use Unix sockets, which no partition cuts. */
async function startScene(context: TestContext, blocksOfWriter: (index: number) => number[]) {
  const network = await Network.create(context, 4);
  const sockets = await temporaryDirectory();
  const socketOf = (index: number) => ({ path: join(sockets, `${index}.sock`) });
  const cluster = await startCluster(
    network.machines.map(({ address, namespace }, index) => ({
      listen: address,
      prefix: namespace.prefix,
      env: { CLOUDFS_NBD_SOCKET: socketOf(index).path },
    })),
  );
  const { disk, replicas, outsider } = await newDisk(cluster, '1M');
  const workersOf = cluster.hosts.map((_, index) => {
    const common = { where: socketOf(index), disk, reads: BLOCKS };
    return [
      new Worker({ ...common, name: `writer${index}`, writes: blocksOfWriter(index) }),
      new Worker({ ...common, name: `reader${index}`, writes: [] }),
    ];
  });
  const workers = workersOf.flat();
  const stop = async () => void (await Promise.all(workers.map((worker) => worker.stop())));
  onTestFinished(stop);

  const machines = (...hosts: Host[]) => hosts.map((host) => network.machines[cluster.hosts.indexOf(host)]);
  const workersBesides = (...hosts: Host[]) =>
    workersOf.filter((_, index) => !hosts.includes(cluster.hosts[index])).flat();
  const progress = async (among = workers) => {
    const goals = among.map(({ answers }) => answers + 30);
    const behind = () => among.filter(({ answers }, index) => answers < goals[index]);
    await waitFor(() => expect(behind().map(({ assignment }) => assignment.name)).toEqual([]), 60_000);
  };

  return {
    cluster,
    network,
    replicas,
    outsider,
    workers,
    machines,
    workersBesides,
    progress,
    faults: {
      killed: { begin: (host: Host) => host.kill(), end: (host: Host) => host.start() },
      frozen: { begin: (host: Host) => host.signal('SIGSTOP'), end: (host: Host) => host.signal('SIGCONT') },
      'cut off': { begin: (host: Host) => network.partition(machines(host)), end: () => network.heal() },
    },

    /** Waits until all clients are served and all replicas are synced, and gives the primary. */
    async settle() {
      await progress();
      return settledPrimary(cluster, outsider, disk);
    },

    async checkHistory() {
      await progress();
      await stop();
      const history = workers.flatMap((worker) => worker.history);
      for (const index of cluster.hosts.keys()) {
        const client = await NbdClient.open(socketOf(index), disk);
        for (const block of BLOCKS) history.push(await readBlock(client, block));
        await client.disconnect();
      }
      const unanswered = history.filter(({ end }) => end === Infinity).length;
      console.log(`Checking ${history.length} reads and writes, ${unanswered} of them unanswered`);
      expect(workers.flatMap(({ errors }) => errors)).toEqual([]);
      expect(violationsOf(history).slice(0, 10)).toEqual([]);
    },
  };
}

test('clients on other hosts only pause when the primary is killed, frozen or cut off', options, async (context) => {
  const scene = await startScene(context, (index) => [BLOCKS[index]]);
  for (const [name, fault] of Object.entries(scene.faults)) {
    const primary = await scene.settle();
    const others = scene.workersBesides(primary);
    for (const worker of others) worker.longestPauseMs = worker.drops = 0;
    await fault.begin(primary);
    await scene.progress(others);
    await fault.end(primary);
    await scene.progress();

    const pauseMs = Math.round(Math.max(...others.map(({ longestPauseMs }) => longestPauseMs)));
    console.log(`Primary ${name}: the longest pause was ${pauseMs} ms`);
    expect(pauseMs).toBeLessThan(PAUSE_LIMIT_MS);
    expect(others.filter(({ drops }) => drops > 0).map(({ assignment }) => assignment.name)).toEqual([]);
  }
  await scene.checkHistory();
});

test('hosts that write the same blocks keep a linearizable history through faults', options, async (context) => {
  const scene = await startScene(context, () => BLOCKS);
  const { cluster, network, replicas, outsider, machines } = scene;
  for (const fault of Object.values(scene.faults)) {
    const primary = await scene.settle();
    await fault.begin(primary);
    await scene.progress(scene.workersBesides(primary));
    await fault.end(primary);
  }

  // A gateway's writes are held up while others overwrite their blocks.
  for (const fault of [scene.faults.frozen, scene.faults['cut off']]) {
    await scene.progress();
    await fault.begin(outsider);
    for (let round = 0; round < 3; round++) await scene.progress(scene.workersBesides(outsider));
    await fault.end(outsider);
  }

  // A pending write would hold up a deposed primary's reads. With none, only its lease keeps them from going stale.
  for (const worker of scene.workers) worker.onlyReads = true;
  const quiet = await scene.settle();
  await network.partition(machines(quiet));
  for (const worker of scene.workersBesides(quiet)) worker.onlyReads = false;
  await scene.progress(scene.workersBesides(quiet));
  await network.heal();
  for (const worker of scene.workers) worker.onlyReads = false;

  // The gateway reaches both the deposed primary and the new one.
  const deposed = await scene.settle();
  const followers = replicas.filter((host) => host !== deposed);
  await network.partition(machines(deposed), machines(...followers));
  await scene.progress(scene.workersBesides(deposed));

  // With a follower killed too, there is no majority until the partition heals.
  await followers[0].kill();
  expect(await outsider.run(['status'])).toMatchObject({ status: 1 });
  await network.heal();
  await scene.progress(scene.workersBesides(followers[0]));

  await Promise.all(cluster.hosts.map((host) => host.kill()));
  await cluster.start();
  await scene.checkHistory();
});
