import { CloudfsError } from '../../node/api/errors.ts';
import { nodeFormatSchema } from '../../node/api/format.ts';
import { StorageNode } from '../../node/core/storage-node.ts';
import { storeHandlers } from '../../node/core/store-handlers.ts';
import { Disk } from './disk.ts';
import { Drive } from './drive.ts';
import { Violation } from './layout.ts';
import { Program } from './program.ts';
import { simulatedPassword } from './secrets.ts';
import { openSource, SOURCE } from './source.ts';

const LOCATE_TIMEOUT_MS = 5000;

export const SMALL_LIMITS = {
  segmentBytes: 96 * 1024,
  checkpointBytes: 128 * 1024,
  pageCacheBytes: 400 * 1024,
  bufferMappings: 4,
  deletionsAtOnce: 24,
  sortMappings: 12,
  bandBlocks: 64,
};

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
export class Machine extends Program {
  node;
  /** Only in a world that gives it one. */
  replicator;
  /** Its node claims to read no more than the first release did. */
  seemsOld = false;
  hasPower = true;
  clockRate = 1;
  clockOffsetMs = 0;
  /** Its `store.password`, as of the next start. */
  password = 'simulated';

  /** `world` has the scheduler, the random source, the network, the policy and the log. */
  constructor(world, index) {
    super(world, `h${index}`);
    this.id = String(index + 1).repeat(40);
    this.address = `10.0.0.${index + 1}:8090`;
    this.disk = new Disk(world.random, world.firstFormat);
    this.drive = new Drive(world);
  }

  /** Resolves once the node is open. */
  start() {
    const { world } = this;
    const { scheduler, random } = world;
    this.hasPower = true;
    const { process, clock } = this.spawn(this);
    process.receive = () => {};
    const storage = this.disk.connect(this.drive.connect(this));
    const platform = { clock, random, ...storage, limits: { ...SMALL_LIMITS, ...world.limits }, close: async () => {} };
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
      if (
        /damaged|missing/.test(message + fields.reason) &&
        !world.hasLostBlock &&
        !world.storeFaults?.hasCostData &&
        ![world.doomed].flat().includes(this)
      ) {
        scheduler.fail(
          new Violation(`${this.name} found damage that no fault caused: ${message} ${fields.reason ?? ''}`),
        );
      }
    };
    const logger = { debug: log, info: log, warn: complain, error: complain };
    const locate = async (rev) => {
      if (!this.replicator) return world.machines.map(({ id }) => id);
      const answer = this.replicator.command('resolve', { rev });
      await Promise.race([answer.catch(() => {}), scheduler.sleep(LOCATE_TIMEOUT_MS)]);
      await new Promise((resolve) => this.after(0, resolve, process));
      const { hosts } = await Promise.race([answer, Promise.reject(new CloudfsError('unavailable', 'No answer.'))]);
      return hosts.map(({ host }) => host);
    };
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

  /** What answers the replicators' calls under this prefix, if it is ready to. */
  handlersAt(prefix) {
    if (prefix === '/peer') return this.replicator.handlers?.peers;
    if (prefix === '/node' && this.node && this.seemsOld) {
      const { procedures } = this.node;
      return { ...procedures, status: () => ({ ...procedures.status(), format: nodeFormatSchema.parse(undefined) }) };
    }
    if (prefix === '/node' || !this.node) return this.node?.procedures;
    const library = { describe: async () => ({ kind: 'disk', size: SOURCE.size, version: '5'.repeat(40) }) };
    return storeHandlers({ storage: this.node, library });
  }

  call(job) {
    return super.call(() => job(this.node));
  }

  /** Calls one of the node's procedures. */
  ask(name, input = {}) {
    if (!this.node) return Promise.reject(new CloudfsError('unavailable', `${this.name} is down.`));
    return this.call((node) => node.procedures[name](input));
  }

  /** Kills the node alone. */
  kill() {
    this.node = undefined;
    this.disk.endProcess();
    super.kill();
  }

  cutPower() {
    this.kill();
    this.replicator?.kill();
    this.hasPower = false;
    this.disk.cutPower();
  }

  wipe() {
    this.kill();
    this.replicator?.kill();
    this.disk = new Disk(this.world.random, this.world.firstFormat);
  }
}
