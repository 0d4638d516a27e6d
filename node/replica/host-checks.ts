import { CloudfsError, codeOf } from '../api/errors.ts';
import type { Scrub } from '../api/node-procedures.ts';
import { Pacer } from '../platform/pacer.ts';
import { nextTurn, type Timer } from '../platform/platform.ts';
import { checkDatabase, scrub } from '../engine/integrity/scrub.ts';
import type { Host } from './host.ts';
import type { Replica } from './replica.ts';
import type { Replicas } from './replicas.ts';

const ROOM_CHECK_MS = 2000;
const DIRECTORY_CHECK_MS = 10_000;
const SCRUB_CHECK_MS = 60_000;

/** Checks and heals one replica. Without a pacer it runs at full speed. */
export async function scrubReplica(host: Host, replica: Replica, pacer?: Pacer): Promise<Scrub> {
  const { volume, maintenance } = replica;
  if (!volume || !maintenance) {
    throw new CloudfsError(
      'unavailable',
      `This host's replica is not in service. ${replica.fault ?? 'It is being built.'}`,
    );
  }
  const { clock } = host.platform;
  const spend = async (bytes: number): Promise<void> => {
    await (pacer?.spend(bytes) ?? nextTurn(clock));
    maintenance.checkRunning();
  };
  let result: Scrub;
  await host.drive.requireWorking();
  try {
    result = await maintenance.track(() => scrub(volume, spend));
    await replica.record.save({ scrubbedAt: clock.wallMs() });
  } catch (error) {
    if (codeOf(error) === 'damaged') await host.drive.requireWorking();
    if (codeOf(error) === 'damaged' && replica.volume === volume) replica.rebuildIfPossible(error);
    throw error;
  }
  // Stores charge for downloads, so only a scrub that somebody asked for reads the objects.
  const stored = pacer ? undefined : await replica.uploader?.audit('all', spend);
  for (const count of ['checkedBytes', 'healed', 'lost'] as const) result[count] += stored?.[count] ?? 0;
  // Evicted blocks that were lost before they were stored show in neither count.
  if (result.losses?.ranges.length || result.losses?.snapshots.length) result.lost ||= replica.storage.lost.blocks.size;
  if (result.lost > 0) host.logger.error({ disk: replica.disk, ...result }, 'Some data is damaged on every replica');
  return { ...result, hasCheckedStore: stored !== undefined };
}

/** What the host does for all of its replicas on a timer: watching its room and its database, and scrubbing slowly. */
export class HostChecks {
  readonly #pacer: Pacer;
  #roomTimer: Timer;
  #scrubTimer: Timer | undefined;
  #directoryCheckedAt = 0;
  #lossesSeen = 0;
  #hasBeenSick = false;
  #stopped = false;

  constructor(
    private readonly host: Host,
    private readonly replicas: Replicas,
  ) {
    this.#pacer = new Pacer(host.platform.clock, host.policy.scrubBandwidth);
    this.#roomTimer = host.platform.clock.after(ROOM_CHECK_MS, () => this.#checkRoom());
    this.#scrubLater();
    this.#checkDatabase();
    host.drive.onChange = () => this.#driveChanged();
  }

  stop(): void {
    this.#stopped = true;
    this.#roomTimer.cancel();
    this.#scrubTimer?.cancel();
  }

  #checkRoom(): void {
    const { files, clock } = this.host.platform;
    for (const replica of files.room() === 'ample' ? [] : this.replicas.all()) {
      const { consensus, volume } = replica;
      if (volume?.state.historySince) consensus?.step(() => consensus.raft.report());
      if (volume?.storage.manifest.debtBytes) replica.maintenance?.pressed();
    }
    this.replicas.sweep();
    if (this.#hasBeenSick && this.host.drive.health === 'sound') {
      this.#hasBeenSick = false;
      for (const replica of this.replicas.all()) replica.tryAgain();
    }
    this.#checkDatabase();
    if (clock.now() - this.#directoryCheckedAt >= DIRECTORY_CHECK_MS) {
      this.#directoryCheckedAt = clock.now();
      this.replicas.failDeleted().catch(() => undefined);
    }
    this.#roomTimer = clock.after(ROOM_CHECK_MS, () => this.#checkRoom());
  }

  #driveChanged(): void {
    this.#hasBeenSick = true;
    for (const replica of this.#stopped ? [] : this.replicas.all()) {
      replica.consensus?.primary?.waiters.check();
      if (this.host.drive.trouble !== null) continue;
      replica.maintenance?.poke();
      // What seemed lost may only have been unreadable.
      if (replica.storage.lost.blocks.size > 0) replica.scrubSoon().catch(() => undefined);
    }
  }

  /** Finds the replicas that a loss in the database has hit, so that they are rebuilt before anybody needs them. */
  #checkDatabase(): void {
    const { losses } = this.host.platform.database;
    if (losses === this.#lossesSeen) return;
    this.#lossesSeen = losses;
    const check = async (replica: Replica): Promise<void> => {
      const { volume, maintenance, storage } = replica;
      if (!volume || !maintenance) return;
      await replica.scrubSoon();
      await storage.commit((manifest) => ({ manifest }));
      await maintenance.track(() => checkDatabase(volume, () => maintenance.checkRunning()));
    };
    void (async () => {
      for (const replica of this.replicas.all()) {
        await check(replica).catch((error: unknown) => codeOf(error) === 'damaged' && replica.rebuildIfPossible(error));
      }
    })();
  }

  #scrubLater(): void {
    const delayMs = Math.max(1000, Math.min(SCRUB_CHECK_MS, this.host.policy.scrubIntervalMs));
    if (!this.#stopped) this.#scrubTimer = this.host.platform.clock.after(delayMs, () => void this.#scrubDue());
  }

  async #scrubDue(): Promise<void> {
    const { platform, policy, logger } = this.host;
    for (const replica of this.replicas.all()) {
      const { scrubbedAt } = replica.record.fields;
      const isDue = scrubbedAt === 0 || scrubbedAt + policy.scrubIntervalMs <= platform.clock.wallMs();
      if (!replica.volume || !isDue || this.host.drive.trouble !== null) continue;
      await scrubReplica(this.host, replica, this.#pacer).catch((error: unknown) => {
        if (!this.#stopped) logger.warn({ disk: replica.disk, err: error }, 'A scrub did not finish');
      });
    }
    this.#scrubLater();
  }
}
