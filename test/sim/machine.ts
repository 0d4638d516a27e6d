import { CloudfsError } from '../../node/api/errors.ts';
import { StorageNode } from '../../node/storage-node.ts';
import { Disk } from './disk.ts';
import { Violation } from './layout.ts';
import { simulatedPassword } from './secrets.ts';
import { openSource } from './source.ts';

const EPOCH_MS = Date.UTC(2030, 0, 1);

export const SMALL_LIMITS = { segmentBytes: 96 * 1024, checkpointBytes: 128 * 1024, pageCacheBytes: 400 * 1024 };

export const POLICY = {
  historyKeepMs: 3_600_000,
  historyMaxBytes: 2 ** 30,
  repairBandwidth: 2 ** 20,
  collectBandwidth: 2 ** 22,
  scrubBandwidth: 2 ** 22,
  scrubIntervalMs: 2 ** 40,
  storeLagMs: 1500,
  cache: { memoryBytes: 256 * 1024, diskBytes: 400 * 1024 },
};

/** One simulated host, which runs the shipped node on a simulated disk, clock and network. */
export class Machine {
  node;
  /** The running process, if any. */
  process;
  clockRate = 1;
  clockOffsetMs = 0;
  /** Multiplies the time that the disk takes. */
  slowness = 1;
  /** Its `store.password`, as of the next start. */
  password = 'simulated';
  #pausedUntil = 0;

  /** `world` has the scheduler, the random source, the network, the policy and the log. */
  constructor(world, index) {
    this.world = world;
    this.name = `h${index}`;
    this.id = String(index + 1).repeat(40);
    this.disk = new Disk(world.random);
  }

  /** Resolves once the node is open. */
  start() {
    const { world } = this;
    const { scheduler, random } = world;
    const process = (this.process = { calls: new Set(), receive: () => {} });
    const after = (delayMs, action) => this.after(delayMs, action, process);
    const delays = { read: () => 0.02, name: () => random.between(0.02, 0.3), sync: () => random.between(0.2, 4) };
    const later = (kind, action) =>
      new Promise((resolve, reject) =>
        after(delays[kind]() * this.slowness, () => {
          try {
            resolve(action());
          } catch (error) {
            reject(error);
          }
        }),
      );
    const { clockRate } = this;
    const bootedAt = scheduler.now;
    const clock = {
      now: () => (scheduler.now - bootedAt) * clockRate,
      wallMs: () => Math.floor(EPOCH_MS + scheduler.now + this.clockOffsetMs),
      after: (delayMs, action) => after(delayMs / clockRate + 0.001, action),
      soon: (action) => after(0.005, action),
    };
    const storage = this.disk.connect(later, () => this.process === process);
    const platform = { clock, random, ...storage, limits: world.limits ?? SMALL_LIMITS, close: async () => {} };
    const network = {
      send: (to, lane, header, payload) =>
        this.process === process && world.network?.send(this, to, lane, header, payload),
      listen: (receive) => (process.receive = receive),
    };
    const log = (fields, message) =>
      world.log?.(
        `${this.name} ${message} ${fields.disk?.slice(0, 4) ?? ''} ${fields.address ?? fields.reason ?? fields.err?.stack ?? ''}`,
      );
    const complain = (fields, message) => {
      log(fields, message);
      if (/damaged|missing/.test(message + fields.reason) && ![world.doomed].flat().includes(this)) {
        scheduler.fail(
          new Violation(`${this.name} found damage that no fault caused: ${message} ${fields.reason ?? ''}`),
        );
      }
    };
    const logger = { debug: log, info: log, warn: complain, error: complain };
    const locate = async () => world.machines.map(({ id }) => id);
    const options = {
      host: this.id,
      directory: '',
      network,
      policy: world.policy ?? POLICY,
      logger,
      objects: world.store?.connect(this),
      password: this.password && simulatedPassword(this.password),
      openImage: (source) => world.openImage?.(source) ?? openSource(this, source),
      onMembers: () => {},
      locate,
    };
    return this.call(async () => {
      const node = await StorageNode.open(platform, options);
      if (this.process === process) this.node = node;
    });
  }

  /** Runs `action` in the process, unless that has ended. A paused process runs it when it goes on. */
  after(delayMs, action, process = this.process) {
    const { scheduler } = this.world;
    let timer;
    const run = () => {
      if (!process || this.process !== process) return;
      if (scheduler.now >= this.#pausedUntil) action();
      else timer = scheduler.after(this.#pausedUntil - scheduler.now, run);
    };
    timer = scheduler.after(delayMs, run);
    return { cancel: () => timer.cancel() };
  }

  /** Runs `job` in the process, as a request from outside would. It fails if the process ends first. */
  call(job) {
    const { process } = this;
    return new Promise((resolve, reject) => {
      const down = () => reject(new CloudfsError('unavailable', `${this.name} is down.`));
      if (!process) return down();
      process.calls.add(down);
      this.after(0.01, () =>
        (async () => job(this.node))()
          .then(resolve, reject)
          .finally(() => process.calls.delete(down)),
      );
    });
  }

  /** Calls one of the node's procedures. */
  ask(name, input = {}) {
    if (!this.node) return Promise.reject(new CloudfsError('unavailable', `${this.name} is down.`));
    return this.call((node) => node.procedures[name](input));
  }

  pause(durationMs) {
    this.#pausedUntil = Math.max(this.#pausedUntil, this.world.scheduler.now + durationMs);
  }

  kill() {
    const { process } = this;
    this.process = this.node = undefined;
    this.#pausedUntil = 0;
    this.disk.endProcess();
    for (const down of process?.calls ?? []) down();
  }

  cutPower() {
    this.kill();
    this.disk.cutPower();
  }

  wipe() {
    this.kill();
    this.disk = new Disk(this.world.random);
  }
}
