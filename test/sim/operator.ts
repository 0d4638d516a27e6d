import { MAX_CLONE_BYTES } from '../../node/api/clone.ts';
import { hostsOf } from '../../node/api/disk.ts';
import { CloudfsError } from '../../node/api/errors.ts';
import { decodeEntry } from '../../node/log/entry.ts';
import { fetchSome } from '../../node/publish/fetching.ts';
import { notPrimary } from '../../node/replica/primary.ts';
import { History } from './history.ts';
import { DISK_BYTES, readAll, SECTORS, Violation } from './layout.ts';
import { SOURCE, SOURCE_CONTENT } from './source.ts';

const MAX_DISKS = 3;

/** Lets through the errors that faults cause. Any other is a bug. */
export function tolerate(error) {
  if (!(error instanceof CloudfsError) && error.code !== 'EIO' && error.name !== 'AbortError') throw error;
}

/** Stands in for the replicators and for the person at the command line. */
export class Operator {
  disks = [];
  #seeding = new Set();

  constructor(world) {
    this.world = world;
  }

  get liveDisks() {
    return this.disks.filter(({ removed }) => !removed);
  }

  machineOf(host) {
    return this.world.machines.find(({ id }) => id === host);
  }

  /** The primary with the highest term, of those that think they are. */
  primaryOf(disk) {
    const termOf = (machine) => machine.node?.replicas.get(disk.id)?.consensus?.primary?.leader.term ?? 0;
    const machine = this.world.machines.reduce((best, next) => (termOf(next) > termOf(best) ? next : best));
    return termOf(machine) > 0 ? machine : undefined;
  }

  async create(machines, parent = null, tier = false) {
    const { random, model, scheduler } = this.world;
    const { isClone, isEncrypted: encrypt } = this.world;
    const source = parent ? this.disks.find(({ id }) => id === parent.disk).source : isClone ? SOURCE : null;
    const plan = { kind: 'disk', size: isClone ? MAX_CLONE_BYTES : DISK_BYTES, source, parent, tier, encrypt };
    const { disk: id, genesis } = await machines[0].ask('plan', plan);
    const content = parent ? model.contents.get(parent.version) : isClone ? SOURCE_CONTENT : new Array(SECTORS).fill(0);
    model.contents.set(id, content);
    const disk = { id, parent, history: new History(scheduler, content), removed: true, target: machines.length };
    disk.source = decodeEntry(Buffer.from(genesis, 'base64')).command.source;
    const members = {
      voters: machines.map(({ id }) => ({ host: id, token: random.token() })),
      learners: [],
      target: machines.length,
    };
    // Listed as removed until it is whole, so that the repair round clears away a creation that fails.
    this.disks.push(Object.assign(disk, { creating: true }));
    try {
      if (parent)
        await this.change({ id: parent.disk }, { kind: 'pin', key: { kind: 'branch', name: id }, point: parent });
      for (const machine of machines) await machine.ask('create', { genesis, name: null, members });
      for (const machine of machines) await machine.ask('confirm', { disk: id });
      disk.removed = false;
    } finally {
      disk.creating = false;
    }
    return disk;
  }

  change(disk, change, membersEnd) {
    const primary = this.primaryOf(disk);
    return (
      primary?.ask('change', { disk: disk.id, change, membersEnd }) ??
      Promise.reject(new CloudfsError('not-primary', 'No primary.'))
    );
  }

  /** One round of what the replicators do. */
  repair() {
    const { machines, scheduler } = this.world;
    const attempt = (job) => scheduler.spawn(() => job.catch(tolerate));
    for (const disk of this.disks.filter(({ creating }) => !creating)) {
      const holders = machines.filter(
        ({ node }) => (node?.replicas.get(disk.id)?.condition ?? 'removed') !== 'removed',
      );
      const primary = this.primaryOf(disk);
      if (disk.removed) {
        for (const machine of holders) attempt(machine.ask('bury', { disk: disk.id }));
      } else if (!primary) {
        for (const machine of holders) machine.after(0, () => machine.node?.replicas.get(disk.id)?.wake());
      } else {
        attempt(this.#repairFrom(disk, primary, holders));
      }
    }
  }

  async #repairFrom(disk, primary, holders) {
    const [{ log, followers } = {}] = await primary.ask('replicas', { disks: [disk.id] });
    if (!log) return;
    for (const { host, needsImage } of followers) {
      if (needsImage) this.world.scheduler.spawn(() => this.#seed(disk, primary, this.machineOf(host)));
    }
    const { voters, learners } = log.members;
    // An idle primary cannot know that a follower has since lost its replica, or what it knew to be durable.
    const hasChanged = ({ host, token }) => {
      const { node } = this.machineOf(host);
      const replica = node?.replicas.get(disk.id);
      const forgot = replica?.volume?.state.end === log.end && replica.volume.durable < log.durable;
      return node && (!replica?.volume || replica.self.token !== token || forgot);
    };
    if (voters.some(hasChanged)) await primary.ask('primary', { disk: disk.id });
    if (voters.length > disk.target && learners.length === 0) {
      const { host } = this.world.random.pick(voters.filter((voter) => voter.host !== primary.id));
      await this.change(disk, { kind: 'remove-member', host }, log.membersEnd);
      this.world.count('members removed');
    }
    const stray = holders.find(({ id }) => !hostsOf(log.members).includes(id));
    const token = stray?.node?.replicas.get(disk.id)?.self.token;
    if (!token) return;
    // A change that changes nothing still shows that these members are the current, settled ones.
    await this.change(disk, { kind: 'set-target', target: disk.target }, log.membersEnd);
    await stray.ask('discard', { disk: disk.id, token });
  }

  async #seed(disk, source, target) {
    const key = disk.id + target.id;
    if (this.#seeding.has(key)) return;
    this.#seeding.add(key);
    const stop = new AbortController();
    try {
      const { after } = await target.ask('intake', { disk: disk.id, as: 'member', parent: disk.parent });
      const request = { since: disk.id, after, mode: 'image', signal: stop.signal };
      await this.pipe(source, request, target, 'member');
      this.world.count('images sent');
    } catch (error) {
      this.world.log?.(`seeding ${target.name} failed: ${error.message}`);
      tolerate(error);
    } finally {
      stop.abort();
      this.#seeding.delete(key);
    }
  }

  async pipe(source, request, target, role) {
    const { random, network } = this.world;
    const down = () => new CloudfsError('unavailable', 'The stream broke.');
    const { process } = source;
    if (!source.node || !target.node) throw down();
    const records = (await source.call((node) => node.stream(request)))[Symbol.asyncIterator]();
    async function* arriving() {
      for (;;) {
        if (
          source.process !== process ||
          network.cut.has(`${source.name}>${target.name}`) ||
          random.chance(network.loss)
        )
          throw down();
        const { done, value } = await source
          .call(() => records.next())
          .catch((error) => {
            tolerate(error);
            throw down();
          });
        await new Promise((resolve) => target.after(0.5, resolve, targetProcess));
        if (done) return;
        yield value;
      }
    }
    const targetProcess = target.process;
    if (!target.node) throw down();
    return target.call((node) => node.ingest(arriving(), role));
  }

  /** One command at random. */
  async command() {
    const { random } = this.world;
    const disk = random.pick(this.liveDisks);
    const primary = this.primaryOf(disk);
    if (!primary) return;
    const kind = random.weighted({
      snapshot: 3,
      unpin: 2,
      view: 4,
      branch: 1.5,
      rollback: 1,
      remove: 0.5,
      collect: 2,
      scrub: 1,
      move: 2,
      transfer: 1,
      ...(this.world.store && { tier: 2 }),
      ...(this.world.isClone && { fetch: 0.7 }),
    });
    const [{ log } = {}] = await primary.ask('replicas', { disks: [disk.id] });
    if (!log) return;
    this.world.log?.(`operator: ${kind} ${disk.id.slice(0, 4)}`);
    const voters = log.members.voters.map(({ host }) => this.machineOf(host));
    const somePoint = async () => {
      const { versions } = await primary.ask('history', { disk: disk.id, limit: 200 });
      const { version } = random.pick([...versions, ...log.pins.flatMap(({ point }) => new Array(20).fill(point))]);
      return primary.ask('point', { disk: disk.id, selector: version });
    };
    const loosePins = log.pins.filter(({ name }) => !this.#dependants(disk).some(({ id }) => id === name));
    const name = `s${++this.world.lastValue}`;
    if (kind === 'snapshot')
      await this.change(disk, { kind: 'pin', key: { kind: 'snapshot', name }, point: await somePoint() });
    else if (kind === 'unpin' && loosePins.length > 0)
      await this.change(disk, { kind: 'unpin', key: random.pick(loosePins.map(({ kind, name }) => ({ kind, name }))) });
    else if (kind === 'tier') await this.change(disk, { kind });
    else if (kind === 'fetch') await this.#fetch(disk, primary);
    else if (kind === 'view') await this.checkView(disk, await somePoint(), random.pick(voters));
    else if (kind === 'branch' && this.liveDisks.length < MAX_DISKS && voters.length === disk.target)
      await this.create(voters, { ...(await somePoint()), disk: disk.id });
    else if (kind === 'rollback') await this.#rollBack(disk, await somePoint(), name);
    else if (kind === 'remove' && this.liveDisks.length > 1 && this.#dependants(disk).length === 0)
      await this.remove(disk);
    else if (kind === 'collect' || kind === 'scrub') await random.pick(voters).ask(kind, { disk: disk.id });
    else if (kind === 'transfer') await this.change(disk, { kind, host: random.pick(voters).id });
    else if (kind === 'move' && hostsOf(log.members).length === disk.target) await this.#addMember(disk, log);
    else return;
    this.world.count(`${kind} commands`);
  }

  /** The branches that only this disk's log protects in the store. No command unpins them, or removes it. */
  #dependants(disk) {
    const isDependent = (branch) => {
      const tiers = this.world.machines
        .flatMap(({ node }) => node?.replicas.get(branch.id)?.volume?.state ?? [])
        .map(({ tier }) => tier);
      return tiers.length === 0 || (tiers.some((tier) => tier?.from) && !tiers.some((tier) => tier?.stored?.collected));
    };
    return this.world.store
      ? this.liveDisks.filter((branch) => branch.parent?.disk === disk.id && isDependent(branch))
      : [];
  }

  async #addMember(disk, log) {
    // A host that still has an old replica is left out, since that may be about to be discarded.
    const isFree = ({ id, node }) => node && !node.replicas.get(disk.id) && !hostsOf(log.members).includes(id);
    const machine = this.world.random.pick(this.world.machines.filter(isFree));
    if (machine) await this.change(disk, { kind: 'add-member', host: machine.id }, log.membersEnd);
  }

  #fetch(disk, machine) {
    return machine.call((node) => {
      const primary = node?.replicas.get(disk.id)?.consensus?.primary;
      return primary ? fetchSome(primary) : Promise.reject(notPrimary());
    });
  }

  async #rollBack(disk, point, keepAs) {
    const write = disk.history.replace(this.world.model.contents.get(point.version));
    await this.change(disk, { kind: 'rollback', point, keepAs });
    disk.history.answer(write, true);
  }

  async remove(disk) {
    disk.removed = true;
    disk.creating = true;
    await this.change(disk, { kind: 'remove' }).finally(() => (disk.creating = false));
  }

  /** The store keeps what the primary does, and a view elsewhere does not hold it back. */
  hasExpired(disk, point, error) {
    const states = this.world.machines.flatMap(({ node }) => node?.replicas.get(disk.id)?.lastState ?? []);
    const isPast = ({ horizon, pins }) =>
      horizon.address > point.address && !pins.some((pin) => pin.point.version === point.version);
    return (
      this.world.store &&
      /store/.test(error.message) &&
      (disk.removed || states.some(isPast) || states.length < disk.target)
    );
  }

  /** Reads a whole version from one host's replica. */
  async checkView(disk, point, machine) {
    if (!machine.node) return;
    const view = await machine.call((node) => node.view(disk.id, point, [machine.id]));
    const timer = machine.after(3000, () => view.close());
    const { process } = machine;
    const read = async (offset, length) => {
      if (machine.process !== process) throw new CloudfsError('unavailable', 'The host is down.');
      return Buffer.concat(await machine.call(() => view.read(offset, length)));
    };
    try {
      this.world.model.check(`A view on ${machine.name}`, point.version, await readAll(read));
    } catch (error) {
      if (error.code === 'damaged' && machine !== this.world.doomed && !this.hasExpired(disk, point, error))
        throw new Violation(`A retained version is unreadable: ${error.message}`);
      throw error;
    } finally {
      timer.cancel();
      machine.after(0, () => view.close(), process);
    }
  }
}
