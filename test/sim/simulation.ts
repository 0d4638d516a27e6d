import { durablyStored } from '../../node/volume/tier-state.ts';
import { Client } from './client.ts';
import { Faults } from './faults.ts';
import { REGION_SECTORS, REGIONS, Violation } from './layout.ts';
import { Machine, POLICY, SMALL_LIMITS } from './machine.ts';
import { Model } from './model.ts';
import { Network } from './network.ts';
import { Operator, tolerate } from './operator.ts';
import { Random } from './random.ts';
import { checkRescue } from './rescue.ts';
import { Scheduler } from './scheduler.ts';
import { Store } from './store.ts';

const FAULTY_MS = 10_000;
const RECOVERY_MS = 60_000;

const HOST_FAULTS = {
  kill: 2,
  stop: 1,
  cutPower: 3,
  pause: 2,
  isolate: 3,
  cutOneWay: 2,
  stall: 3,
  slowDisk: 1,
  jumpClock: 0.5,
  fill: 1.5,
};
const DESTRUCTIVE_FAULTS = { wipe: 1, rot: 3, rotDatabase: 0.7, loseDatabase: 0.5, failSync: 1 };
const WIDE_FAULTS = { badNetwork: 3, slowNetwork: 2, blackout: 1 };
const STORE_FAULTS = { storeDown: 4, storeHangs: 2, storeSlow: 3 };

/** One seeded run: clients and an operator at work under faults, and then a demand for full recovery. */
class World {
  lastValue = 0;
  counts = {};
  #calm = false;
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
    this.doomed = random.pick(this.machines);
    /** No answered write may be lost in such a run, flushed or not. */
    this.oneFaultAtATime = random.chance(0.3);
    this.policy = {
      ...POLICY,
      historyKeepMs: random.pick([0, 1500, 3_600_000]),
      historyMaxBytes: random.pick([60_000, 400_000, 2 ** 30]),
    };
    if (tiered) {
      this.store = new Store(this);
      this.policy.cache = { memoryBytes: random.pick([0, 2 ** 18]), diskBytes: random.pick([0, 0, 400_000]) };
    }
    this.network = new Network(this);
    this.model = new Model(this.scheduler);
    this.operator = new Operator(this);
    this.faults = new Faults(this);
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
    const { scheduler, random, machines, operator } = this;
    await Promise.all(machines.map((machine) => machine.start()));
    await operator.create(machines.slice(0, this.replicaCount), null, this.store && random.chance(0.7));
    this.#every(300, () => operator.repair());
    this.#every(20, () => this.#inspect());
    const jobs = [this.#injectFaults(), ...Array.from({ length: 2 + random.below(2) }, () => this.#runClients())];
    if (random.chance(0.7)) jobs.push(this.#runCommands());
    if (this.store) jobs.push(this.#runRescues());
    for (const job of jobs) this.track(job);
    await scheduler.sleep(FAULTY_MS);
    this.#calm = true;
    await this.#demand('every request ends', () => this.#running === 0);
    await this.#demand('every disk is whole', () => this.#isWhole());
    for (const disk of operator.liveDisks) await this.#inTime(`disk ${disk.id} checks out`, () => this.#verify(disk));
    for (const disk of operator.liveDisks.reverse()) await operator.remove(disk).catch(tolerate);
    await this.#demand('nothing is left', () => machines.every((machine) => this.#leftovers(machine).length === 0));
    if (this.store)
      await this.#demand('the store is empty', () => this.store.names().every((name) => name.startsWith('probes/')));
  }

  #every(intervalMs, action) {
    this.scheduler.after(intervalMs, () => {
      action();
      this.#every(intervalMs, action);
    });
  }

  #inspect() {
    for (const machine of this.machines) {
      for (const { disk, consensus, volume, waiters } of machine.node?.replicas.all() ?? []) {
        if (consensus?.primary) this.model.noteLeader(disk, consensus.primary.leader.term, machine);
        if (!volume) continue;
        const { pages } = volume.storage.commons;
        const sizes = {
          'bytes of cached pages': [pages.stored.calculatedSize, SMALL_LIMITS.pageCacheBytes],
          'bytes of changed pages': [pages.unstoredBytes, 4 * SMALL_LIMITS.pageCacheBytes],
          'bytes of log beyond the checkpoint': [
            volume.state.end - volume.settled.end,
            8 * SMALL_LIMITS.checkpointBytes,
          ],
          'waiting calls': [waiters.count + (consensus?.primary?.waiters.count ?? 0), 256],
        };
        if (volume.storage.manifest.evicted) this.counts['runs with eviction'] = 1;
        for (const [what, [size, bound]] of Object.entries(sizes)) {
          if (size > bound) throw new Violation(`${machine.name} has ${size} ${what}, which is beyond the bound.`);
        }
      }
    }
  }

  async #injectFaults() {
    const { random, scheduler, machines, operator } = this;
    // Each run leaves some kinds of fault out, so that the others pile up.
    const all = {
      ...HOST_FAULTS,
      ...DESTRUCTIVE_FAULTS,
      ...(this.store && STORE_FAULTS),
      ...(this.oneFaultAtATime ? {} : WIDE_FAULTS),
    };
    const weights = { kill: 0.1, ...Object.fromEntries(Object.entries(all).filter(() => random.chance(0.6))) };
    const gapMs = random.pick([400, 1500]);
    const faults = [];
    for (await scheduler.sleep(300); !this.#calm; await scheduler.sleep(random.between(0, 2 * gapMs))) {
      const primary = random.chance(0.5) ? operator.primaryOf(random.pick(operator.liveDisks)) : undefined;
      const fault = this.faults.inject(weights, primary ?? random.pick(machines));
      faults.push(fault.catch((error) => scheduler.fail(error)));
      if (!this.oneFaultAtATime) continue;
      await faults.at(-1);
      await this.#startAll();
      await this.#demand('the fault is repaired', () => this.#isWhole(true));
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
    while (!this.#calm) {
      const client = new Client(this, random.pick(operator.liveDisks), random.pick(machines));
      const opened = client.machine.node && (await client.open().then(() => true, tolerate));
      if (opened) await client.work(() => this.#calm);
      await scheduler.sleep(random.between(1, 400));
    }
  }

  async #runCommands() {
    while (!this.#calm) {
      await this.operator.command().catch(tolerate);
      await this.scheduler.sleep(this.random.between(0, 500));
    }
  }

  /** Now and then, just after the store has changed, acts as though every host were lost. */
  async #runRescues() {
    const { random, scheduler, store, operator, machines } = this;
    let rescue;
    store.onChange = (kind, name) => {
      const isGarbage = kind === 'delete' && name.startsWith('disks/');
      if (isGarbage && !this.#calm) this.count('objects collected');
      if (rescue || this.#calm || !random.chance(isGarbage ? 0.2 : 0.02)) return;
      const disk = random.pick(operator.liveDisks);
      const volume = random.pick(machines).node?.replicas.get(disk.id)?.volume;
      const known = volume && durablyStored(volume.state.tier, volume.durable)?.head;
      if (!known) return;
      rescue = checkRescue(this, disk.id, known)
        .then(() => scheduler.sleep(1000))
        .then(
          () => (rescue = undefined),
          (error) => scheduler.fail(error),
        );
    };
    while (!this.#calm || rescue) await scheduler.sleep(100);
  }

  /** Once all is quiet, the store has the head and every snapshot. */
  async #verifyStore(disk) {
    const stateOf = () => this.#replicasOf(disk).primary?.volume.state;
    await this.#demand(
      'the store is level',
      () => this.#isWhole() && stateOf().tier.unstoredSince === null && stateOf().tier.stored.collected,
    );
    const { version, pins } = stateOf();
    await checkRescue(
      this,
      disk.id,
      { version },
      pins.filter(({ kind }) => kind === 'snapshot').map(({ name }) => name),
    );
  }

  #replicasOf(disk) {
    const primary = this.operator.primaryOf(disk)?.node.replicas.get(disk.id);
    const voters = primary?.volume.state.members.voters ?? [];
    return { primary, voters: voters.map(({ host }) => this.operator.machineOf(host)) };
  }

  /** Under load the replicas are never exactly level, so then it is enough that each follows the primary. */
  #isWhole(underLoad = false) {
    return this.operator.liveDisks.every((disk) => {
      const { primary, voters } = this.#replicasOf(disk);
      if (!primary || voters.length !== disk.target || primary.volume.state.members.learners.length > 0) return false;
      const { state, durable } = primary.volume;
      const { leader } = primary.consensus.primary;
      return voters.every(({ node, id }) => {
        const replica = node?.replicas.get(disk.id);
        const counted = replica?.consensus && state.members.voters.some(({ token }) => token === replica.self.token);
        if (!counted || replica.fault || !leader.established) return false;
        return underLoad
          ? replica === primary || (leader.followers.get(id).written >= durable && replica.volume.state.end >= durable)
          : replica.volume.durable === state.end;
      });
    });
  }

  async #verify(disk) {
    const { operator, model, random } = this;
    // Damage that nothing has touched yet is found now, and may cost the doomed host its replica once more.
    for (let clean = false; !clean; await this.#demand('every disk is whole', () => this.#isWhole())) {
      const { voters } = this.#replicasOf(disk);
      const results = await Promise.all(
        voters.map((machine) => machine.ask('scrub', { disk: disk.id }).catch(tolerate)),
      );
      if (results.some((result) => result?.lost > 0)) throw new Violation('A scrub found data that is lost.');
      clean = results.every((result) => result?.healed === 0);
    }
    const client = new Client(this, disk, random.pick(this.machines));
    await client.open();
    for (const index of REGIONS.keys()) await client.read(index * REGION_SECTORS, REGION_SECTORS);
    await client.write(0, 8);
    await client.flush();
    await client.close();
    await this.#demand('every disk is whole', () => this.#isWhole());
    if (this.#replicasOf(disk).primary.volume.state.tier) await this.#verifyStore(disk);
    await this.#demand('every disk is whole', () => this.#isWhole());
    const { primary, voters } = this.#replicasOf(disk);
    for (const machine of voters) {
      // For some seconds after it has sent an image a replica keeps old roots, whose rotten blocks no peer can heal.
      await machine.ask('collect', { disk: disk.id }).catch(async (error) => {
        if (machine !== this.doomed || error.code !== 'unavailable') throw error;
        await this.scheduler.sleep(10_000);
        await machine.ask('collect', { disk: disk.id });
      });
      await machine.call((node) => model.checkReplica(machine, node.replicas.get(disk.id)));
      for (const { point } of primary.volume.state.pins) await operator.checkView(disk, point, machine);
      const { versions } = await machine.ask('history', { disk: disk.id, limit: 10_000 });
      const { version, address, size, time } = random.pick(versions);
      await operator.checkView(disk, { version, address, size, time }, machine).catch((error) => {
        if (address >= primary.volume.state.horizon.address) throw error;
        tolerate(error);
      });
    }
  }

  /** All but tombstones. After damage to a database, the keys that it made unreachable may stay. */
  #leftovers(machine) {
    const keys = machine === this.doomed ? [] : [...machine.disk.database.keys()].filter((key) => key !== 'next-page');
    return [
      ...machine.disk.filePaths().filter((path) => !path.endsWith('/replica') && !path.startsWith('/cache/')),
      ...keys,
    ];
  }

  async #demand(what, condition) {
    const deadline = this.scheduler.now + RECOVERY_MS;
    while (!condition()) {
      if (this.scheduler.now > deadline)
        throw new Violation(`No recovery: it never holds that ${what}.\n${this.#describe()}`);
      await this.scheduler.sleep(50);
    }
  }

  async #inTime(what, job) {
    let done = false;
    this.scheduler.spawn(() => job().then(() => (done = true)));
    await this.#demand(what, () => done);
  }

  #describe() {
    const describe = ({ disk, condition, fault, self, volume, consensus, uploader }) => {
      const { end, members } = volume?.state ?? {};
      const names = (list) => list?.map(({ host, token }) => `h${host[0] - 1}:${token.slice(0, 4)}`).join();
      const flows = [...(consensus?.raft.leader?.followers.values() ?? [])].map(({ flow, next }) => `${flow}@${next}`);
      return `  ${disk.slice(0, 4)} ${condition} ${self.token.slice(0, 4)} term ${consensus?.raft.term} floor ${volume?.storage.floor} durable ${volume?.durable} end ${end} voters ${names(members?.voters)} learners ${names(members?.learners)} ${flows} ${fault ?? ''} ${uploader?.fault ?? ''}`;
    };
    const describeMachine = (machine) => [
      `${machine.name}${machine === this.doomed ? ' (doomed)' : ''}: ${this.operator.liveDisks.length > 0 ? '' : this.#leftovers(machine).slice(0, 3)}`,
      ...(machine.node?.replicas
        .all()
        .filter(({ isGone }) => !isGone)
        .map(describe) ?? ['  down']),
    ];
    return [...this.machines.flatMap(describeMachine), ...(this.store?.names().slice(0, 8) ?? [])].join('\n');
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
