import { FORMAT } from '../../node/api/format.ts';
import { tolerate } from './calls.ts';
import { Client } from './client.ts';
import { REGION_SECTORS, REGIONS, Violation } from './layout.ts';
import { loseBlock } from './lost-block.ts';
import { checkRescue } from './rescue.ts';
import { copiesOf, hasItsCopies, isWhole } from './truth.ts';

const RECOVERY_MS = 90_000;
const RETRY_MS = 500;

/** What is demanded of the cluster once a fault, or all of them, are over. */
export class Recovery {
  constructor(world) {
    this.world = world;
  }

  async demand(what, condition, meanwhile) {
    const { scheduler } = this.world;
    const deadline = scheduler.now + RECOVERY_MS;
    let nextTry = 0;
    for (; !condition(); await scheduler.sleep(50)) {
      if (scheduler.now > deadline)
        throw new Violation(`No recovery: it never holds that ${what}.\n${this.describe()}`);
      if (!meanwhile || scheduler.now < nextTry) continue;
      nextTry = Infinity;
      scheduler.spawn(() => meanwhile().then(() => (nextTry = scheduler.now + RETRY_MS)));
    }
  }

  /** Between the faults of a run that has one at a time. */
  async demandRepair() {
    const { world } = this;
    const isRepaired = () => world.operator.liveDisks.every((disk) => isWhole(world, disk, true));
    await this.demand('the fault is repaired', isRepaired, () => this.#makeRoom().then(() => this.#wake()));
  }

  /** While a drive is still sick, its replicas are rebuilt wherever there is a host for them. */
  async demandRebuild(disks, sick) {
    const { world } = this;
    const isRebuilt = (disk) => {
      const { log, sound } = copiesOf(world, disk);
      const { target } = log?.members ?? {};
      return disk.removed || target === world.machines.length || sound.filter((each) => each !== sick).length >= target;
    };
    await this.demand(
      "a sick drive's replicas are rebuilt",
      () => disks.every(isRebuilt),
      () => this.#makeRoom(1),
    );
    if (disks.length > 0) world.count('rebuilds away from a sick drive');
  }

  demandNewFormat() {
    const { machines } = this.world;
    return this.demand('every host has the new format', () => machines.every(({ disk }) => disk.format === FORMAT));
  }

  async demandAll() {
    const { world } = this;
    const { operator, machines, store } = world;
    await this.#inTime('the mirrors catch up', () => this.#verifyMirrors());
    // Nothing wakes a disk here, so the replicators have to notice for themselves what is missing.
    const isRepaired = () => operator.liveDisks.every((disk) => hasItsCopies(world, disk));
    await this.demand('every disk regains its copies', isRepaired, () => this.#makeRoom());
    await this.#removeAll(operator.disks.filter(({ removed }) => removed));
    for (const disk of operator.liveDisks) await this.#inTime(`disk ${disk.id} checks out`, () => this.#verify(disk));
    await this.#demandCleanStatus();
    await this.demandNewFormat();
    // The store would have the block, and `force` hides from the model where a version ends.
    const [disk] = operator.liveDisks;
    if (world.random.chance(0.2) && !store && !world.model.forced.has(disk.id)) {
      await this.#inTime('a lost block is got over', () => loseBlock(world, disk));
      await this.#demandCleanStatus();
    }
    await this.#removeAll(operator.disks);
    await this.demand(
      'nothing is left',
      () => machines.every((machine) => this.#leftovers(machine).length === 0),
      () => this.#removeAll(operator.disks),
    );
    if (store)
      await this.demand('the store is empty', () => store.names().every((name) => /^(probes|keys)/.test(name)));
  }

  /** Mirrors, frozen replicas and drains keep repair off a host. The operator clears those that leave a disk no room. */
  async #makeRoom(unfit = 0) {
    const { world } = this;
    const { operator, machines } = world;
    const run = (name, input) => operator.run(name, input).catch(tolerate);
    for (const disk of operator.liveDisks) {
      const { log, mirrors, frozen } = copiesOf(world, disk);
      if (frozen.length > 0 && !disk.history.isInDoubt) await run('rm', { disk: disk.id, frozen: true });
      if (log?.members.target <= machines.length - unfit - mirrors.length - operator.drained.size) continue;
      for (const { id } of mirrors) await run('mirror', { disk: disk.id, host: id, delete: true });
      for (const host of operator.drained) await run('drain', { host, undo: true });
    }
  }

  async #wake() {
    const { world } = this;
    for (const disk of world.operator.liveDisks) {
      const machine = world.operator.primaryOf(disk) ?? world.random.pick(copiesOf(world, disk).sound);
      await machine?.ask('primary', { disk: disk.id }).catch(tolerate);
    }
  }

  demandWhole() {
    const { world } = this;
    const areWhole = () => world.operator.liveDisks.every((disk) => isWhole(world, disk));
    return this.demand('every disk is whole', areWhole, () => this.#wake());
  }

  /** The mirror of a forced disk may have passed the survivor, and must then be shown as stuck. */
  async #verifyMirrors() {
    const { world } = this;
    for (const disk of world.operator.liveDisks) {
      const isLevel = (machine) =>
        machine.node.replicas.get(disk.id).volume?.state.version === copiesOf(world, disk).log?.version;
      const followed = () => copiesOf(world, disk).mirrors.filter((machine) => disk.mirrors[machine.id]?.isKept);
      let stuck = [];
      const isSettled = (machine) => isLevel(machine) || stuck.some(({ host }) => host === machine.id);
      const findStuck = async () => {
        const info =
          world.model.forced.has(disk.id) && (await world.operator.run('info', { disk: disk.id }).catch(tolerate));
        stuck = info ? info.mirrors.filter(({ fault }) => fault !== null) : [];
      };
      await this.demand('every mirror catches up', () => followed().every(isSettled), findStuck);
      for (const machine of followed().filter(isLevel)) {
        await machine
          .call((node) => world.model.checkReplica(machine, node.replicas.get(disk.id)))
          .catch((error) => (machine === world.doomed ? tolerate(error) : Promise.reject(error)));
        world.count('mirrors checked');
      }
    }
  }

  /** A disk whose creation failed, or that lost its only sound replica, may have to be forced first. */
  async #removeAll(disks) {
    const { world } = this;
    const { operator } = world;
    const isThere = (disk) => {
      const { members, mirrors, frozen } = copiesOf(world, disk);
      return members.length + mirrors.length + frozen.length > 0;
    };
    const remove = async (disk) => {
      disk.removed = true;
      await operator.run('rm', { disk: disk.id }).catch(async (error) => {
        tolerate(error);
        if (!/cloudfs force/.test(error.message)) return;
        world.model.forced.add(disk.id);
        await operator.run('force', { disk: disk.id }).catch(tolerate);
      });
    };
    await this.demand(
      'every disk can be removed',
      () => !disks.some(isThere),
      async () => {
        for (const disk of disks.filter(isThere).reverse()) await remove(disk);
      },
    );
  }

  async #demandCleanStatus() {
    const { world } = this;
    const { operator } = world;
    let status;
    const isClean = () =>
      status?.healthy &&
      status.problems.length === 0 &&
      operator.liveDisks.every(({ id }) => status.disks.some((disk) => disk.id === id && disk.health === 'healthy'));
    await this.demand('status is clean', isClean, async () => {
      for (const disk of operator.liveDisks.filter(({ id }) => world.model.forced.has(id))) {
        for (const { id: host } of copiesOf(world, disk).mirrors)
          await operator.run('mirror', { disk: disk.id, host, delete: true }).catch(tolerate);
      }
      await this.#makeRoom();
      status = await operator.run('status', {});
      world.log?.(`status: ${status.problems.join(' ')}`);
    });
  }

  /** Once all is quiet, the store has the head and every snapshot. */
  async #verifyStore(disk) {
    const { world } = this;
    const stateOf = () => this.#primaryOf(disk).volume.state;
    await this.demand(
      'the store is level',
      () => isWhole(world, disk) && stateOf().tier.unstoredSince === null && stateOf().tier.stored.collected,
      () => this.#wake(),
    );
    const { version, pins } = stateOf();
    const snapshots = pins.filter(({ kind }) => kind === 'snapshot').map(({ name }) => name);
    await checkRescue(world, world.store.copy(), disk.id, { version }, snapshots);
  }

  #primaryOf(disk) {
    return this.world.operator.primaryOf(disk).node.replicas.get(disk.id);
  }

  async #verify(disk) {
    const { world } = this;
    const { operator, model, random } = world;
    await this.demandWhole();
    // Damage that nothing has touched yet is found now, and may cost the doomed host its replica once more.
    for (let clean = false; !clean; await this.demandWhole()) {
      const { voters } = copiesOf(world, disk);
      const results = await Promise.all(
        voters.map((machine) => machine.ask('scrub', { disk: disk.id }).catch(tolerate)),
      );
      if (results.some((result) => result?.lost > 0)) throw new Violation('A scrub found data that is lost.');
      const isTiered = copiesOf(world, disk).log?.tier;
      clean =
        results.every((result) => result?.healed === 0) &&
        (!isTiered || results.some((result) => result.hasCheckedStore));
      if (!clean && isTiered) await world.scheduler.sleep(RETRY_MS);
    }
    const client = new Client(world, disk, random.pick(world.machines));
    await client.open();
    for (const index of REGIONS.keys()) await client.read(index * REGION_SECTORS, REGION_SECTORS);
    await client.write(0, 8);
    await client.flush();
    await client.close();
    await this.demandWhole();
    if (this.#primaryOf(disk).volume.state.tier) await this.#verifyStore(disk);
    await this.demandWhole();
    const { state } = this.#primaryOf(disk).volume;
    for (const machine of copiesOf(world, disk).voters) {
      // For some seconds after it has sent an image a replica keeps old roots, whose rotten blocks no peer can heal.
      await machine.ask('collect', { disk: disk.id }).catch(async (error) => {
        if (machine !== world.doomed || error.code !== 'unavailable') throw error;
        await world.scheduler.sleep(10_000);
        await machine.ask('collect', { disk: disk.id });
      });
      await machine.call((node) => model.checkReplica(machine, node.replicas.get(disk.id)));
      for (const { point } of state.pins) await operator.checkView(disk, point, machine);
      const { versions } = await machine.ask('history', { disk: disk.id, limit: 10_000 });
      const { version, address, size, time } = random.pick(versions);
      await operator.checkView(disk, { version, address, size, time }, machine).catch((error) => {
        if (address >= state.horizon.address) throw error;
        tolerate(error);
      });
    }
  }

  /** All but tombstones. After damage to a database, the keys that it made unreachable may stay. */
  #leftovers(machine) {
    const { database } = machine.disk;
    const keys =
      machine === this.world.doomed ? [] : [...database.keys()].filter((key) => !['next-page', 'runs'].includes(key));
    return [
      ...machine.disk.filePaths().filter((path) => !path.endsWith('/replica') && !path.startsWith('/cache/')),
      ...keys,
    ];
  }

  async #inTime(what, job) {
    let done = false;
    this.world.scheduler.spawn(() => job().then(() => (done = true)));
    await this.demand(what, () => done);
  }

  describe() {
    const { machines, operator, doomed, store } = this.world;
    const describe = ({ disk, condition, fault, self, volume, consensus, uploader }) => {
      const { end, members } = volume?.state ?? {};
      const names = (list) => list?.map(({ host, token }) => `h${host[0] - 1}:${token.slice(0, 4)}`).join();
      const flows = [...(consensus?.raft.leader?.followers.values() ?? [])].map(({ flow, next }) => `${flow}@${next}`);
      return `  ${disk.slice(0, 4)} ${condition} ${self.token.slice(0, 4)} term ${consensus?.raft.term} floor ${volume?.storage.floor} durable ${volume?.durable} end ${end} target ${members?.target} voters ${names(members?.voters)} learners ${names(members?.learners)} ${flows} ${fault ?? ''} ${uploader?.fault ?? ''}`;
    };
    const describeMachine = (machine) => [
      `${machine.name}${machine === doomed ? ' (doomed)' : ''}: ${operator.liveDisks.length > 0 ? '' : this.#leftovers(machine).slice(0, 3)}`,
      ...(machine.node?.replicas
        .all()
        .filter(({ isGone }) => !isGone)
        .map(describe) ?? ['  down']),
    ];
    return [...machines.flatMap(describeMachine), ...(store?.names().slice(0, 8) ?? [])].join('\n');
  }
}
