import { HEADER_BYTES } from '../../node/engine/log/segment.ts';
import { unseal } from '../../node/platform/format.ts';
import { tolerate } from './calls.ts';
import { Client } from './client.ts';
import { branchMirror, forceDisk } from './mishaps.ts';
import { endure, SICKNESSES } from './sickness.ts';
import { copiesOf } from './truth.ts';

const HOUR_MS = 3_600_000;

export const DESTRUCTIVE_FAULTS = {
  wipe: 1,
  rot: 3,
  rotDatabase: 0.7,
  loseDatabase: 0.5,
  failSync: 1,
  fail: 1.5,
  vanish: 1,
  restore: 1.5,
  rollBackHost: 1,
};

function runsOn({ database }) {
  try {
    return JSON.parse(unseal(database.get('runs'), 'The list of runs'));
  } catch {
    return { own: [], seen: [] };
  }
}

/**
 * The faults, each of which returns how to end it. Those that destroy synced data strike only the run's one
 * doomed host, since the promises allow for the loss of a minority and no more.
 */
export class Faults {
  #backup;

  constructor(world) {
    this.world = world;
  }

  /** Starts a fault at random, and resolves when it has ended. */
  async inject(weights, machine) {
    const { random, scheduler } = this.world;
    const kind = random.weighted(weights);
    const durationMs = random.pick([20, 400, 1200, 3000]) * random.between(0.5, 1.5);
    const target = kind in DESTRUCTIVE_FAULTS ? this.world.doomed : machine;
    this.world.log?.(`FAULT ${kind} on ${target.name} for ${durationMs.toFixed(0)} ms`);
    this.world.count(`faults: ${kind}`);
    const ambush =
      ['isolate', 'stall', 'pause', 'cutOneWay'].includes(kind) && durationMs > 1200 && (await this.#ambush(target));
    const end =
      kind in SICKNESSES
        ? this.#sicken(target, kind)
        : await (kind in this ? this : this.world.storeFaults)[kind](target, durationMs);
    if (ambush) this.world.track(ambush(durationMs));
    await (kind in SICKNESSES || kind === 'fill'
      ? endure(this.world, target, durationMs)
      : scheduler.sleep(durationMs));
    this.world.log?.(`END ${kind} on ${target.name}`);
    await end?.();
  }

  /** Readies a client on the host that is about to be struck, and a rival elsewhere, both for the same sectors. */
  async #ambush(victim) {
    const { world } = this;
    const { random, operator, machines, scheduler } = world;
    const disk =
      operator.liveDisks.find((live) => operator.primaryOf(live) === victim) ?? random.pick(operator.liveDisks);
    const clients = [victim, random.pick(machines.filter((other) => other !== victim))].map(
      (host) => new Client(world, disk, host),
    );
    const opening = Promise.all(
      clients.map((client) => client.machine.node && client.open().then(() => true, tolerate)),
    );
    const opened = await Promise.race([opening, scheduler.sleep(100)]);
    if (!opened?.every(Boolean))
      return world.track(opening.then(() => Promise.all(clients.map((client) => client.close()))));
    const [stranded, rival] = clients;
    return (durationMs) => {
      const until = (ms) => scheduler.now + ms;
      const first =
        operator.primaryOf(disk) === victim ? stranded.repeat('read', until(durationMs)) : stranded.writeAndLeave();
      const second = rival.repeat('write', until(durationMs - 200)).then(() => rival.repeat('read', until(600)));
      return Promise.all([first, second]).then(() => Promise.all(clients.map((client) => client.close())));
    };
  }

  async start(machine) {
    // A host whose directory is gone refuses to start.
    if (machine.drive.sickness?.isGone) return;
    if (!machine.process) machine.clockRate = this.world.random.between(0.96, 1.04);
    await Promise.all([this.#startNode(machine), this.#startReplicator(machine)]);
  }

  async #startReplicator({ replicator }) {
    if (replicator.process) return;
    const started = replicator.start();
    const { process } = replicator;
    await started.catch((error) => {
      if (replicator.process === process) replicator.kill();
      tolerate(error);
    });
  }

  async #startNode(machine) {
    if (machine.process) return;
    try {
      await machine.start();
      for (const replica of machine.node?.replicas.all() ?? []) {
        if (replica.volume) await machine.call(() => replica.volume && this.world.model.checkReplica(machine, replica));
      }
    } catch (error) {
      if (!machine.node) machine.kill();
      tolerate(error);
    }
  }

  kill(machine) {
    machine.kill();
    if (this.world.random.chance(0.5)) machine.replicator.kill();
    return () => this.start(machine);
  }

  killReplicator(machine) {
    machine.replicator.kill();
    return () => machine.hasPower && this.#startReplicator(machine);
  }

  stop(machine) {
    const { process } = machine;
    const closed = machine
      .call((node) => node?.close())
      .then(() => machine.process === process && machine.kill(), tolerate);
    return () => closed.then(() => this.start(machine));
  }

  cutPower(machine) {
    this.#endanger();
    machine.cutPower();
    return () => this.start(machine);
  }

  blackout() {
    const { machines, random, scheduler } = this.world;
    const starts = machines.map((machine) => this.cutPower(machine));
    return () => Promise.all(starts.map((start) => scheduler.sleep(random.between(0, 1500)).then(start)));
  }

  pause(machine, durationMs) {
    machine.pause(durationMs);
    if (this.world.random.chance(0.7)) machine.replicator.pause(durationMs);
  }

  pauseReplicator({ replicator }, durationMs) {
    replicator.pause(durationMs);
  }

  isolate(machine) {
    return this.#cut(
      this.#others(machine).flatMap((other) => [`${machine.name}>${other}`, `${other}>${machine.name}`]),
    );
  }

  cutOneWay(machine) {
    const inbound = this.world.random.chance(0.5);
    const others = this.#others(machine).filter(() => this.world.random.chance(0.7));
    return this.#cut(others.map((other) => (inbound ? `${other}>${machine.name}` : `${machine.name}>${other}`)));
  }

  stall(machine, durationMs) {
    const { network, scheduler } = this.world;
    for (const other of this.#others(machine))
      network.stalled.set(`${machine.name}>${other}`, scheduler.now + durationMs);
  }

  badNetwork() {
    const { network, random } = this.world;
    for (const fault of ['loss', 'duplication', 'lateness']) network[fault] = random.pick([0, 0.03, 0.3]);
    return () => void (network.loss = network.duplication = network.lateness = 0);
  }

  /** Elections then overlap, and the primary is lost so that there is one. */
  slowNetwork(machine) {
    this.world.network.latencyMs = this.world.random.pick([60, 200]);
    const end = this.isolate(machine);
    return () => {
      this.world.network.latencyMs = 1;
      end();
    };
  }

  slowDisk(machine) {
    machine.drive.slowness = 100;
    return () => void (machine.drive.slowness = 1);
  }

  jumpClock(machine) {
    machine.clockOffsetMs = this.world.random.between(-3000, 3000);
  }

  wrongClock(machine) {
    const { random } = this.world;
    machine.clockOffsetMs = random.pick([-1, 1]) * random.pick([2, 24 * 30, 24 * 3650]) * HOUR_MS;
    return () => void (machine.clockOffsetMs = 0);
  }

  force() {
    return forceDisk(this.world, (...values) => this.#strand(...values));
  }

  branchMirror() {
    return branchMirror(this.world, (...values) => this.#strand(...values));
  }

  /** Puts the voters out of one host's reach, by a partition or by killing their nodes. */
  #strand(machine, voters) {
    if (this.world.random.chance(0.5)) return this.isolate(machine);
    const starts = voters.filter((voter) => voter !== machine).map((voter) => this.kill(voter));
    return () => Promise.all(starts.map((start) => start()));
  }

  /** A directory that has vanished is either put back, or was deleted, and its host is then given an empty one. */
  #sicken(machine, kind) {
    const { random } = this.world;
    if (machine.drive.sickness) return undefined;
    if (kind in DESTRUCTIVE_FAULTS) this.#endanger();
    machine.drive.sickness = SICKNESSES[kind](random);
    this.world.log?.(`${machine.name} is sick: ${JSON.stringify(machine.drive.sickness)}`);
    return () => {
      if (kind in DESTRUCTIVE_FAULTS) this.#endanger();
      if (kind === 'vanish' && random.chance(0.5)) machine.wipe();
      machine.drive.cure();
      return this.start(machine);
    };
  }

  /** A backup is taken now, unless an older one is kept, and is put back as new files when the fault ends. */
  restore(machine) {
    if (!this.#backup || this.world.random.chance(0.5)) this.#backup = machine.disk.copy(true);
    const backup = this.#backup;
    return () => this.#putBack(machine, backup.copy(false));
  }

  /**
   * The same for a host that is a VM, and is rolled back to the very same files. Only the hosts that have seen a later
   * run of it can tell, so it restarts meanwhile, and stays as it is unless all with which it shares a disk have seen that.
   */
  async rollBackHost(machine) {
    const { machines, operator } = this.world;
    const snapshot = machine.disk.copy(true);
    const { disk } = machine;
    const lastRun = runsOn(disk).own.at(-1)?.number;
    machine.kill();
    await this.start(machine);
    const partners = () => operator.disks.flatMap((each) => copiesOf(this.world, each).members);
    const knows = (other) => runsOn(other.disk).seen.some(([host, run]) => host === machine.id && run.number > lastRun);
    return () => {
      const others = partners().filter((other) => other !== machine);
      if (machine.disk !== disk || !machines.every(({ node }) => node) || !others.every(knows)) return undefined;
      this.world.count('hosts rolled back');
      return this.#putBack(machine, snapshot);
    };
  }

  #putBack(machine, disk) {
    this.#endanger();
    machine.cutPower();
    machine.disk = disk;
    return this.start(machine);
  }

  fill({ disk }) {
    this.world.hasBeenFull = true;
    disk.room = this.world.random.pick(['low', 'full', 'dry']);
    return () => void (disk.room = 'ample');
  }

  storeDown() {
    this.world.store.failing = this.world.random.pick([0.1, 0.5, 1, 1]);
    return () => void (this.world.store.failing = 0);
  }

  storeHangs() {
    this.world.store.hanging = this.world.random.pick([0.1, 1]);
    return () => void (this.world.store.hanging = 0);
  }

  storeSlow() {
    this.world.store.latencyMs = this.world.random.pick([60, 400]);
    return () => void (this.world.store.latencyMs = 4);
  }

  wipe(machine) {
    this.#endanger();
    machine.wipe();
    return () => this.start(machine);
  }

  loseDatabase(machine) {
    this.#endanger();
    machine.kill();
    machine.disk.database.clear();
    return () => this.start(machine);
  }

  rotDatabase({ disk }) {
    this.#endanger();
    const value = this.world.random.pick([...disk.database.values()]);
    if (value) value[this.world.random.below(value.length)] ^= 0x10;
  }

  failSync({ disk }) {
    this.#endanger();
    disk.failsNextSync = true;
    return () => {
      this.#endanger();
      disk.failsNextSync = false;
    };
  }

  /** Only below the synced mark that the replica has noted: above it, damage cannot be told from a torn write. */
  rot(machine) {
    const { random } = this.world;
    this.#endanger();
    for (const { storage, record } of machine.node?.replicas.all() ?? []) {
      const paths = machine.disk
        .filePaths()
        .filter((path) => path.startsWith(storage.directory) && /\.(log|pack|sorted)$/.test(path));
      const path = random.pick(paths);
      if (!path) continue;
      const position = random.below(random.chance(0.3) ? 400 : machine.disk.names.get(path).cached.size);
      const address = parseInt(path.slice(-18, -4), 16) + position - HEADER_BYTES;
      const noted = record.fields.synced;
      const damage = () => machine.disk.names.has(path) && machine.disk.rot(path, position);
      if (!path.endsWith('.log') || address < noted) machine.call(() => record.save()).then(damage, () => {});
    }
  }

  #endanger() {
    if (this.world.oneFaultAtATime) return;
    this.world.hasLostPower = true;
    for (const { history } of this.world.operator.disks) history.endanger();
  }

  #others(machine) {
    return this.world.machines.filter((other) => other !== machine).map(({ name }) => name);
  }

  #cut(directions) {
    const { cut } = this.world.network;
    for (const direction of directions) cut.add(direction);
    return () => directions.forEach((direction) => cut.delete(direction));
  }
}
