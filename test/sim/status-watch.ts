import { tolerate } from './calls.ts';
import { Violation } from './layout.ts';
import { copiesOf } from './truth.ts';

/** How long a disk may have been short of sound copies before a `status` begins that still calls it healthy. */
const GRACE_MS = 1000;
/** An idle drive has to be probed before it is known to be sick, and a slow one watched for a while. */
const SICK_GRACE_MS = 8000;
/** A replica that is said to be under repair has taken in something within this time. */
const MOVING_MS = 3500;

/** Runs `status` throughout, and holds what it says against how the disks really stood. */
export class StatusWatch {
  /** For each disk, since when it has been short of sound copies. */
  #shortSince = new Map();
  #sickSince = new Map();
  #onceWhole = new Set();
  /** For each replica, where its log ended at the last sample, and when it last took in anything. */
  #progress = new Map();

  constructor(world) {
    this.world = world;
  }

  /** Call it often. */
  sample() {
    const { world } = this;
    const { now } = world.scheduler;
    for (const machine of world.machines) {
      const { sickness } = machine.drive;
      if (sickness && !this.#sickSince.has(sickness)) this.#sickSince.set(sickness, now);
    }
    const isWell = ({ drive }) => !(this.#sickSince.get(drive.sickness) < now - SICK_GRACE_MS);
    for (const disk of world.operator.disks) {
      const { log, sound, members } = copiesOf(world, disk);
      const isShort = !disk.removed && !disk.history.isInDoubt && !(sound.filter(isWell).length >= log?.members.target);
      if (!isShort && !disk.removed) this.#onceWhole.add(disk);
      if (!isShort) this.#shortSince.delete(disk);
      else if (!this.#shortSince.has(disk)) this.#shortSince.set(disk, now);
      for (const machine of world.machines) {
        const before = this.#progress.get(disk.id + machine.name);
        // One that has been removed since the last sample may have taken in entries first.
        const state = members.includes(machine) ? machine.node.replicas.get(disk.id).volume?.state : before?.state;
        const end = state?.end;
        this.#progress.set(disk.id + machine.name, { state, end, at: end === before?.end ? before?.at : now });
      }
    }
  }

  noteBytes(disk, machine) {
    const key = disk + machine.name;
    this.#progress.set(key, { ...this.#progress.get(key), at: this.world.scheduler.now });
  }

  /** `overview` is `status` for the dashboard. It wakes no disk, so it does none of the replicators' work for them. */
  async look(command) {
    const { scheduler, operator, recovery } = this.world;
    const startedAt = scheduler.now;
    const holders = new Map(operator.liveDisks.map((disk) => [disk, copiesOf(this.world, disk).members]));
    const status = await operator.run(command, {}).catch(tolerate);
    if (!status) return;
    this.sample();
    for (const info of status.disks) this.#checkRepairs(info, status.problems, startedAt);
    for (const disk of operator.liveDisks) {
      const since = this.#shortSince.get(disk);
      if (!(since < startedAt - GRACE_MS)) continue;
      this.world.count('statuses of a short disk');
      const health = status.disks.find(({ id }) => id === disk.id)?.health;
      if (!status.healthy && health !== 'healthy') continue;
      // Nothing can be known of a disk that was made beyond a partition, but that its hosts are out of reach.
      const isUp = ({ id }) => status.hosts.find((host) => host.id === id)?.state !== 'down';
      const members = copiesOf(this.world, disk).members.filter((machine) => holders.get(disk)?.includes(machine));
      if (!health && !this.#onceWhole.has(disk) && !members.some(isUp)) continue;
      throw new Violation(
        `Status calls disk ${disk.id} healthy, which has been short of copies since ${since.toFixed(0)} ms. ` +
          `${status.problems.join(' ')}\n${recovery.describe()}`,
      );
    }
  }

  #checkRepairs({ id, name }, problems, startedAt) {
    const problem = problems.find((each) => each.startsWith(`Disk ${name ?? id} `) && each.includes('being repaired'));
    if (!problem) return;
    const named = this.world.machines.filter(({ address }) => problem.split('being repaired')[1].includes(address));
    const isMoving = (machine) => this.#progress.get(id + machine.name)?.at > startedAt - MOVING_MS;
    if (named.length === 0 || !named.every(isMoving)) throw new Violation(`No bytes move, but status says: ${problem}`);
    this.world.count('statuses of a repair');
  }
}
