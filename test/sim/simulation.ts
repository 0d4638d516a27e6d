import { BASE_FORMAT } from '../../node/api/format.ts';
import { durablyStored } from '../../node/engine/tier-state.ts';
import { tolerate } from './calls.ts';
import { Client } from './client.ts';
import { DESTRUCTIVE_FAULTS, Faults } from './faults.ts';
import { Violation } from './layout.ts';
import { Machine, POLICY, SMALL_LIMITS } from './machine.ts';
import { Model } from './model.ts';
import { Network } from './network.ts';
import { Operator } from './operator.ts';
import { Random } from './random.ts';
import { Recovery } from './recovery.ts';
import { Replicator } from './replicator.ts';
import { checkRescue } from './rescue.ts';
import { Scheduler } from './scheduler.ts';
import { SOURCE } from './source.ts';
import { StatusWatch } from './status-watch.ts';
import { Store } from './store.ts';
import { StoreFaults } from './store-faults.ts';

const FAULTY_MS = 10_000;

const HOST_FAULTS = {
  kill: 2,
  killReplicator: 2,
  pauseReplicator: 0.5,
  stop: 1,
  cutPower: 3,
  pause: 2,
  isolate: 3,
  cutOneWay: 2,
  stall: 3,
  slowDisk: 1,
  jumpClock: 0.5,
  wrongClock: 1.5,
  fill: 1.5,
  hang: 2.5,
  crawl: 1,
};
/** These leave a disk on one host for a while, so no host may lose its data in the same run. */
const RESCUES = { force: 6, branchMirror: 3 };
const WIDE_FAULTS = { badNetwork: 3, slowNetwork: 2, blackout: 1 };
const STORE_FAULTS = {
  storeDown: 4,
  storeHangs: 2,
  storeSlow: 3,
  storeFull: 1,
  harmSpare: 4,
  harmData: 3,
  emptyStore: 3,
  drill: 1.5,
};

/** One seeded run: clients and an operator at work under faults, and then a demand for full recovery. */
class World {
  lastValue = 0;
  counts = {};
  isCalm = false;
  firstFormat = BASE_FORMAT;
  #running = 0;

  constructor(seed, { log, tracesMessages, tiered }) {
    const random = (this.random = new Random(seed));
    this.scheduler = new Scheduler();
    this.log = log && ((line) => log(`${this.scheduler.now.toFixed(2).padStart(9)} ${line}`));
    this.tracesMessages = tracesMessages;
    this.isEncrypted = seed % 4 === 3;
    this.isClone = seed % 5 === 4;
    if (this.isEncrypted) this.count('runs with encryption');
    if (this.isClone) this.count('runs with a clone');
    this.replicaCount = random.pick([3, 3, 3, 5]);
    this.machines = Array.from({ length: this.replicaCount + 1 }, (_, index) => new Machine(this, index));
    for (const machine of this.machines) machine.replicator = new Replicator(machine);
    this.repairAfterMs = random.pick([500, 2000, 600_000]);
    /** Whether one host, the doomed one, may lose synced data. */
    this.losesData = random.chance(0.75);
    this.doomed = random.pick(this.machines);
    /** No answered write may be lost in such a run, flushed or not. */
    this.oneFaultAtATime = random.chance(0.3);
    this.policy = {
      ...POLICY,
      historyKeepMs: random.pick([0, 1500, 3_600_000]),
      historyMaxBytes: random.pick([60_000, 400_000, 2 ** 30]),
    };
    if (tiered) {
      this.store = Object.assign(new Store(this), { keepsKeys: true });
      this.storeFaults = new StoreFaults(this);
      this.policy.cache = { memoryBytes: random.pick([0, 2 ** 18]), diskBytes: random.pick([0, 0, 400_000, 2 ** 30]) };
    }
    this.network = new Network(this);
    this.model = new Model(this.scheduler);
    this.operator = new Operator(this);
    this.faults = new Faults(this);
    this.recovery = new Recovery(this);
    this.statusWatch = new StatusWatch(this);
  }

  onAnswer(procedure, output) {
    if (procedure === 'plan') this.operator.notePlan(output);
  }

  count(what) {
    this.counts[what] = (this.counts[what] ?? 0) + 1;
  }

  /** The job must end once the faults have. */
  track(job) {
    this.#running++;
    this.scheduler.spawn(() => job.then(() => this.#running--));
  }

  async run() {
    const { scheduler, random, machines, operator, recovery } = this;
    const lastUpgraded = random.chance(0.2) ? Object.assign(random.pick(machines), { seemsOld: true }) : undefined;
    await Promise.all(machines.map((machine) => machine.start()));
    for (const { replicator } of machines) scheduler.spawn(() => replicator.start());
    let hosts = [];
    const areAllUp = () => hosts.filter(({ state }) => state === 'up').length === machines.length;
    await scheduler.sleep(100);
    await recovery.demand(
      'the hosts meet',
      areAllUp,
      async () => (hosts = await operator.run('hosts', {}, machines[0])),
    );
    if (lastUpgraded) {
      this.count('runs with an upgrade');
      scheduler.after(random.between(0.1, 0.7) * FAULTY_MS, () => (lastUpgraded.seemsOld = false));
    } else await recovery.demandNewFormat();
    await operator.create(this.replicaCount, this.store !== undefined && random.chance(0.7), machines[0]);
    this.#every(100, () => this.statusWatch.sample());
    this.#every(20, () => this.#inspect());
    const jobs = [this.#injectFaults(), ...Array.from({ length: 2 + random.below(2) }, () => this.#runClients())];
    if (random.chance(0.7)) jobs.push(this.#runCommands());
    scheduler.spawn(() => this.#runStatus());
    if (this.store) jobs.push(this.#runRescues());
    for (const job of jobs) this.track(job);
    await scheduler.sleep(FAULTY_MS);
    this.isCalm = true;
    await recovery.demand('every request ends', () => this.#running === 0);
    await recovery.demandAll();
  }

  #every(intervalMs, action) {
    this.scheduler.after(intervalMs, () => {
      action();
      this.#every(intervalMs, action);
    });
  }

  #inspect() {
    for (const machine of this.machines) {
      const replicas = machine.node?.replicas.all() ?? [];
      // Each replay, and each image that arrives, has a map of its own beside those of the heads.
      const isStaging = ({ receiving, volume, condition }) => receiving && (!volume || condition !== 'copy');
      const otherMaps = replicas.reduce((sum, each) => sum + each.storage.replays.size + Number(isStaging(each)), 0);
      for (const replica of replicas) {
        const { consensus, volume, waiters } = replica;
        if (consensus?.primary) this.model.noteLeader(replica, consensus.primary.leader.term, machine);
        if (!volume) continue;
        const { pages } = volume.storage.resources;
        const bound = (what, size, limit) => {
          if (size > limit) throw new Violation(`${machine.name} has ${size} ${what}, which is beyond the bound.`);
        };
        const { pageCacheBytes, checkpointBytes } = SMALL_LIMITS;
        // One trim of all of a clone changes a word of its bitmap for each GiB.
        const trimBytes = this.isClone ? (32 * SOURCE.size) / 2 ** 30 : 0;
        bound('bytes of cached pages', pages.stored.calculatedSize, pageCacheBytes);
        bound('bytes of changed pages', pages.unstoredBytes, (4 + 2 * otherMaps) * (pageCacheBytes + trimBytes));
        bound('bytes of log beyond the checkpoint', volume.state.end - volume.settled.end, 8 * checkpointBytes);
        bound('waiting calls', waiters.count + (consensus?.primary?.waiters.count ?? 0), 256);
        if (volume.storage.manifest.evicted) this.counts['runs with eviction'] = 1;
        if (volume.storage.segments.sorted.count > 0) this.counts['runs with sorted packs'] = 1;
      }
    }
  }

  async #injectFaults() {
    const { random, scheduler, machines, operator } = this;
    // Each run leaves some kinds of fault out, so that the others pile up.
    const all = {
      ...HOST_FAULTS,
      ...(this.losesData ? DESTRUCTIVE_FAULTS : !this.store && RESCUES),
      ...(this.store && STORE_FAULTS),
      ...(this.oneFaultAtATime ? {} : WIDE_FAULTS),
    };
    const weights = { kill: 0.1, ...Object.fromEntries(Object.entries(all).filter(() => random.chance(0.6))) };
    const gapMs = random.pick([400, 1500]);
    const faults = [];
    for (await scheduler.sleep(300); !this.isCalm; await scheduler.sleep(random.between(0, 2 * gapMs))) {
      const primary = random.chance(0.5) ? operator.primaryOf(random.pick(operator.liveDisks)) : undefined;
      const fault = this.faults.inject(weights, primary ?? random.pick(machines));
      faults.push(fault.catch((error) => scheduler.fail(error)));
      if (!this.oneFaultAtATime) continue;
      await faults.at(-1);
      await this.#startAll();
      await this.recovery.demandRepair();
    }
    await Promise.all(faults);
    this.network.heal();
    await this.#startAll();
  }

  async #startAll() {
    for (const machine of this.machines) await this.faults.start(machine);
  }

  async #runClients() {
    const { random, scheduler, machines, operator } = this;
    while (!this.isCalm) {
      const client = new Client(this, random.pick(operator.liveDisks), random.pick(machines));
      const opened = client.machine.node && client.disk.stops === 0 && (await client.open().then(() => true, tolerate));
      if (opened) await client.work(() => this.isCalm);
      await scheduler.sleep(random.between(1, 400));
    }
  }

  /** A command that takes long does not hold up the next. */
  async #runCommands() {
    const { scheduler, random, operator } = this;
    for (; !this.isCalm; await scheduler.sleep(random.between(0, 500))) {
      const command = operator.command().catch(tolerate);
      this.track(command);
      await Promise.race([command.catch(() => {}), scheduler.sleep(500)]);
    }
  }

  async #runStatus() {
    const { scheduler, random, statusWatch } = this;
    const command = random.pick(['status', 'overview']);
    for (; ; await scheduler.sleep(random.between(0, 2000))) await statusWatch.look(command);
  }

  /** Now and then, just after the store has changed, acts as though every host were lost. */
  async #runRescues() {
    const { random, scheduler, store, operator, machines } = this;
    let rescue;
    store.onChange = (kind, name) => {
      this.storeFaults.changed(kind, name);
      const isGarbage = kind === 'delete' && name.startsWith('disks/');
      if (isGarbage && !this.isCalm) this.count('objects collected');
      if (rescue || this.isCalm || this.storeFaults.wasEmptied || !random.chance(isGarbage ? 0.2 : 0.02)) return;
      const disk = random.pick(operator.liveDisks);
      const volume = random.pick(machines).node?.replicas.get(disk.id)?.volume;
      const known = volume && durablyStored(volume.state.tier, volume.durable)?.head;
      if (!known) return;
      rescue = checkRescue(this, this.storeFaults.forRescue(), disk.id, known)
        .then(() => scheduler.sleep(1000))
        .then(
          () => (rescue = undefined),
          (error) => scheduler.fail(error),
        );
    };
    while (!this.isCalm || rescue) await scheduler.sleep(100);
  }
}

/** Runs one seed. Rejects if it breaks a promise; otherwise says what happened. */
export async function simulate(seed, options = {}) {
  const world = new World(seed, options);
  const stopObserving = world.model.observe();
  try {
    await world.scheduler.run(() => world.run());
  } finally {
    stopObserving();
  }
  const { events, fingerprint, now } = world.scheduler;
  return {
    fingerprint,
    counts: { ...world.counts, events, elections: world.model.elections, 'simulated seconds': now / 1000 },
  };
}
