import { expect } from 'vitest';
import { Machine, POLICY } from './machine.ts';
import { Network } from './network.ts';
import { Random } from './random.ts';
import { Replicator } from './replicator.ts';
import { Scheduler } from './scheduler.ts';
import { Store } from './store.ts';

// The default compares byte by byte, which takes seconds.
expect.addEqualityTesters([(a, b) => (Buffer.isBuffer(a) && Buffer.isBuffer(b) ? a.equals(b) : undefined)]);

const STORY_LIMIT_MS = 100_000;

/** A simulated cluster with no faults of its own, for tests that tell one story in simulated time. */
class Cluster {
  constructor({ hosts = 3, seed = 1, policy, limits, keepsKeys = false, firstFormat }) {
    this.random = new Random(seed);
    this.scheduler = new Scheduler();
    this.policy = { ...POLICY, ...policy };
    this.limits = limits;
    this.firstFormat = firstFormat;
    this.machines = Array.from({ length: hosts }, (_, index) => new Machine(this, index));
    this.network = new Network(this);
    this.store = Object.assign(new Store(this), { keepsKeys });
  }

  /** Gives every host its replicator, and resolves once each sees all the others. */
  async startReplicators(repairAfterMs = 600_000) {
    this.repairAfterMs = repairAfterMs;
    await Promise.all(this.machines.map((machine) => (machine.replicator = new Replicator(machine)).start()));
    for (const { replicator } of this.machines)
      await this.until(async () => (await replicator.command('hosts')).length === this.machines.length);
  }

  /** Says that this host may find damage. */
  doom(...machines) {
    this.doomed = machines;
  }

  async create(machines, size, parent = null, kind = 'disk', traits = {}) {
    const { disk, genesis } = await machines[0].ask('plan', { kind, size, parent, ...traits });
    const voters = machines.map(({ id }) => ({ host: id, token: this.random.token() }));
    const members = { voters, learners: [], target: voters.length };
    for (const machine of machines) await machine.ask('create', { genesis, name: null, members });
    for (const machine of machines) await machine.ask('confirm', { disk });
    return disk;
  }

  async branch(machines, disk, selector) {
    const point = await (await this.primary(disk)).ask('point', { disk, selector });
    return this.create(machines, point.size, { ...point, disk }, machines[0].node.replicas.get(disk).volume.state.kind);
  }

  async primary(disk) {
    const member = this.machines.find(({ node }) => node?.replicas.get(disk)?.consensus);
    const { primary } = await member.ask('primary', { disk });
    return this.machines.find(({ id }) => id === primary);
  }

  async change(disk, change) {
    return (await this.primary(disk)).ask('change', { disk, change });
  }

  async snapshot(disk, name) {
    const point = await (await this.primary(disk)).ask('point', { disk });
    await this.change(disk, { kind: 'pin', key: { kind: 'snapshot', name }, point });
    return point;
  }

  /** A device whose calls run on its host. With a point, it is a view of that version. */
  async open(machine, disk, point) {
    const hosts = this.machines.map(({ id }) => id);
    const device = await machine.call((node) =>
      point ? node.view(disk, point, [machine.id]) : node.attach(disk, hosts),
    );
    const calls = ['write', 'zero', 'flush', 'extents', 'close'].map((name) => [
      name,
      (...values) => machine.call(() => device[name](...values)),
    ]);
    const read = async (offset, length) => Buffer.concat(await machine.call(() => device.read(offset, length)));
    return { ...Object.fromEntries(calls), read, device };
  }

  async readAll(machine, disk, point) {
    const { read, close, device } = await this.open(machine, disk, point);
    return read(0, device.size).finally(close);
  }

  /** Writes, flushes and closes. */
  async write(machine, disk, offset, data) {
    const device = await this.open(machine, disk);
    await device.write(offset, data);
    await device.flush();
    await device.close();
  }

  /** The whole of a stream, as one buffer. */
  stream(machine, request) {
    return machine.call(async (node) => {
      const pieces = [];
      for await (const piece of await node.stream({ mode: 'once', signal: new AbortController().signal, ...request }))
        pieces.push(piece);
      return Buffer.concat(pieces);
    });
  }

  ingest(machine, bytes, role = 'copy') {
    async function* pieces() {
      for (let at = 0; at < bytes.length; at += 10_000) yield bytes.subarray(at, at + 10_000);
    }
    return machine.call((node) => node.ingest(pieces(), role));
  }

  bytes(length) {
    const words = Uint32Array.from({ length: Math.ceil(length / 4) }, () => this.random.below(2 ** 32));
    return Buffer.from(words.buffer, 0, length);
  }

  async until(condition, limitMs = 60_000) {
    const deadline = this.scheduler.now + limitMs;
    while (!(await condition())) {
      if (this.scheduler.now > deadline) throw new Error(`Never true: ${condition}`);
      await this.scheduler.sleep(20);
    }
  }
}

/** Runs `tell(cluster, ...machines)` once every host has started. */
export function story(options, tell) {
  const cluster = new Cluster(options);
  // Simulated time never yields, so the test runner's own limit could not end a story that waits for ever.
  cluster.scheduler.deadline = performance.now() + STORY_LIMIT_MS;
  return cluster.scheduler.run(async () => {
    await Promise.all(cluster.machines.map((machine) => machine.start()));
    return tell(cluster, ...cluster.machines);
  });
}
