import { hostsOf, type Incarnation, type Member } from '../api/disk.ts';
import { codeOf, messageOf } from '../api/errors.ts';
import type { DiskId, HostId, LogAddress } from '../api/ids.ts';
import { damaged } from '../platform/format.ts';
import type { Timer } from '../platform/platform.ts';
import { Serial } from '../platform/serial.ts';
import { Waiters } from '../platform/waiters.ts';
import { isVoter } from './raft/election.ts';
import { finishAdoption } from '../engine/adoption.ts';
import { dropEvictedFiles } from '../engine/collection/eviction.ts';
import type { State } from '../engine/state.ts';
import type { Storage } from '../engine/storage.ts';
import { Volume } from '../engine/volume.ts';
import { Consensus, type Owner } from './consensus.ts';
import type { Host } from './host.ts';
import { MAX_SUSPECTS } from './messages.ts';
import { MemberPeers } from './peers.ts';
import type { Primary } from './primary.ts';
import type { RecordFields, ReplicaRecord } from './record.ts';
import type { StoredLog, TierPort, Uploads } from './tier-port.ts';
import { Maintenance } from './maintenance.ts';

const RETRY_MS = 2000;
const NO_INCARNATION: Incarnation = { generation: 0, token: '0'.repeat(16) };
const OPEN_CONDITIONS: RecordFields['condition'][] = ['tentative', 'member', 'copy', 'frozen'];

export interface ReplicaEvents {
  /** The replica may have changed in a way that others watch for. Called often. */
  stepped(replica: Replica): void;
}

/** One replica's life on this host: opening it, closing it, and getting it going again after a fault. */
export class Replica implements Owner {
  volume: Volume | undefined;
  consensus: Consensus | undefined;
  maintenance: Maintenance | undefined;
  /** Set while it is the primary of a tiered disk. */
  uploader: Uploads | undefined;
  /** The state of the volume that was last open. */
  lastState: State | undefined;
  readonly storeReader: StoredLog;
  /** Why it is out of service, or has lost its vote. */
  fault: string | null = null;
  /** It cannot be opened, and has to be rebuilt. */
  broken = false;
  /** A stream is being taken in. */
  receiving = false;
  /** When it last took in entries, or part of an image. */
  receivedAt: number | null = null;
  uncut = false;
  self: Member;
  /** Checked whenever the replica steps, opens or closes. */
  readonly waiters = new Waiters();
  readonly #life = new Serial();
  readonly #followersHold: { address: LogAddress };
  #restarts = 0;
  #shutDown = false;
  #retry: Timer | undefined;
  #lastPrimary: Primary | undefined;
  #suspectedAt = -Infinity;

  constructor(
    readonly host: Host,
    readonly disk: DiskId,
    readonly storage: Storage,
    readonly record: ReplicaRecord,
    private readonly events: ReplicaEvents,
    tier: TierPort,
  ) {
    this.self = { host: host.id, token: record.fields.token };
    storage.healer.peers = new MemberPeers(host, this);
    storage.healer.remote = this.storeReader = tier.openLog(
      host,
      () => this.lastState,
      (objects) => this.#suspect(objects),
    );
    this.#followersHold = storage.holdLog(Infinity);
  }

  get condition(): RecordFields['condition'] {
    return this.record.fields.condition;
  }

  get incarnation(): Incarnation {
    const noted = this.record.fields.incarnation;
    const logged = this.volume?.state.incarnation;
    return (logged && (!noted || logged.generation > noted.generation) ? logged : noted) ?? NO_INCARNATION;
  }

  get isVoter(): boolean {
    return this.volume !== undefined && isVoter(this.volume.state.members, this.self);
  }

  /** The other hosts that are members. */
  get partners(): HostId[] {
    return this.volume ? hostsOf(this.volume.state.members).filter((host) => host !== this.host.id) : [];
  }

  /** Closed for a moment, as opposed to empty or broken. */
  get isRestarting(): boolean {
    return this.#restarts > 0 || this.#retry !== undefined;
  }

  /** It has been deleted, or the node is stopping. */
  get isGone(): boolean {
    return this.#shutDown || !OPEN_CONDITIONS.includes(this.condition);
  }

  wake(delayMs = 0): void {
    const { consensus } = this;
    consensus?.step((now) => consensus.raft.wake(now, delayMs));
  }

  /**
   * Closes the volume, runs `job`, and opens what is then there. It stops taking part at once, before it returns.
   * `fresh` is for a replica that was made just now.
   */
  restart(
    job: () => Promise<void> = async () => {},
    options: { limit?: LogAddress; fresh?: boolean } = {},
  ): Promise<void> {
    this.#restarts++;
    this.#halt();
    return this.#life.run(async () => {
      try {
        await this.#close();
        await job();
      } finally {
        await this.#reopen(options.limit ?? Infinity, options.fresh ?? false);
      }
    });
  }

  /** Closes the volume for good, with all that it holds synced and checkpointed as far as may be. */
  async shutDown(): Promise<void> {
    this.#halt();
    this.#shutDown = true;
    this.#restarts++;
    await this.#life.run(async () => {
      this.#halt();
      if (this.volume && !this.uncut) {
        await this.volume.sync().catch((error: unknown) => this.#noteSuspect(Infinity, error));
        await this.volume.checkpoint();
      }
      const changed = this.#takeMarks() || (this.volume !== undefined && this.record.fields.suspect);
      await this.#close();
      this.waiters.check();
      if (changed) await this.record.save();
    });
  }

  /** Notes how far the log is synced and durable, without waiting. */
  noteMarks(): void {
    if (this.host.drive.isStuck || !this.#takeMarks()) return;
    this.#inBackground(this.record.save());
    this.host.runs.step(this.partners);
  }

  /** It has met damage that it could not heal, and a scrub will tell where that is. Resolves once the marks are noted too. */
  scrubSoon(): Promise<void> {
    this.#takeMarks();
    return this.record.save({ scrubbedAt: 0 });
  }

  /** Takes effect before it returns. */
  async markRestored(): Promise<void> {
    if (this.isGone) return;
    const { consensus } = this;
    const saved = this.record.save({ restored: true });
    consensus?.step((now) => consensus.raft.startOver(now));
    await saved;
  }

  trust(isAmongRestored: boolean): void {
    const copied = this.record.fields.copied && isAmongRestored && !!this.volume?.state.tier;
    this.#takeMarks();
    this.#inBackground(this.record.save({ restored: false, copied }));
  }

  freeze(): void {
    this.host.logger.error(
      { disk: this.disk },
      'The disk has gone on without writes that this replica has, so it is frozen',
    );
    this.#inBackground(this.restart(() => this.record.save({ condition: 'frozen' })));
  }

  cut(address: LogAddress): void {
    const lower = async (): Promise<void> => {
      // Noted first, or a crash after the cut would look like lost data.
      await this.record.save({ synced: Math.min(this.record.fields.synced, address) });
    };
    const { uncut } = this;
    this.#inBackground(this.restart(uncut ? () => this.cutSuspectTail(address) : lower, { limit: address }));
  }

  /** With the volume closed: drops what cannot be trusted, and makes the new token this replica's own. */
  async cutSuspectTail(address: LogAddress): Promise<void> {
    const { fields } = this.record;
    await this.record.save({ token: this.self.token, suspect: true, synced: Math.min(fields.synced, address) });
    await this.storage.commit((manifest) => ({
      manifest: { ...manifest, roots: manifest.roots.filter((root) => root.address <= address) },
    }));
    await this.storage.segments.truncate(address);
    await this.record.save({ suspect: false, durable: Math.min(fields.durable, address) });
  }

  distrust(address: LogAddress, cause: unknown): void {
    this.#noteSuspect(address, cause);
    this.#halt();
    this.record.save().catch(() => undefined);
    this.#retryLater();
  }

  fail(error: unknown): void {
    const code = codeOf(error);
    if (!['damaged', 'newer-format', 'ENOENT', 'no-space', 'unavailable'].includes(code ?? '')) {
      return this.distrust(Infinity, error);
    }
    this.#noteFault(error);
    this.#halt();
    if (code === 'no-space' || code === 'unavailable') return this.#retryLater();
    this.broken = true;
    this.#inBackground(this.restart());
  }

  /** What broke it may only have been unreadable, and a disk's last replica cannot be rebuilt. */
  tryAgain(): void {
    if (!this.broken || !this.lastState || this.isGone || this.isRestarting) return;
    this.broken = false;
    this.#inBackground(this.restart());
  }

  /** For damage that cannot be healed in place. The only replica of a disk goes on serving what it can. */
  rebuildIfPossible(error: unknown): void {
    if (
      (this.volume?.state.members.voters ?? []).some(({ host }) => host !== this.host.id) ||
      this.condition === 'copy'
    )
      this.fail(error);
  }

  stepped(): void {
    const { consensus, volume } = this;
    const primary = consensus?.primary;
    if (primary !== this.#lastPrimary) this.maintenance?.elected();
    this.#lastPrimary = primary;
    this.#followersHold.address = primary?.leader.neededFrom(this.host.platform.clock.now()) ?? Infinity;
    const votes = consensus && volume && this.isVoter && volume.state.membersEnd <= volume.durable;
    if (votes || (volume && this.condition === 'copy')) {
      this.fault = null;
    }
    this.maintenance?.poke();
    this.waiters.check();
    this.events.stepped(this);
  }

  /** Tells the primary, or has one elected for the next time. Whoever met the trouble will meet it again. */
  #suspect(suspects: string[]): void {
    const { host, disk, storage } = this;
    const now = host.platform.clock.now();
    if (now - this.#suspectedAt < RETRY_MS / 2 || !this.consensus) return;
    this.#suspectedAt = now;
    const message = {
      type: 'suspects',
      disk,
      objects: suspects.slice(0, MAX_SUSPECTS),
      from: storage.manifest.evicted?.to ?? 0,
    };
    this.wake();
    this.waiters
      .within(host.platform.clock, RETRY_MS / 4, () => this.consensus?.primary !== undefined)
      .then(() => [host.id, ...this.partners].forEach((member) => host.network.send(member, 'control', message)))
      .catch(() => undefined);
  }

  #inBackground(job: Promise<void>): void {
    job.catch((error: unknown) => this.fail(error));
  }

  #noteFault(error: unknown): void {
    const message = messageOf(error);
    if (message !== this.fault)
      this.host.logger.error({ disk: this.disk, reason: message }, 'A replica is out of service');
    this.fault = message;
  }

  /** After a failed write or sync, the page cache may show what the disk does not hold. */
  #noteSuspect(address: LogAddress, cause: unknown): void {
    this.#noteFault(cause);
    this.#takeMarks();
    const { fields } = this.record;
    fields.suspect = true;
    fields.synced = Math.min(fields.synced, address);
  }

  #retryLater(): void {
    if (this.#shutDown) return;
    this.#retry ??= this.host.platform.clock.after(RETRY_MS, () =>
      this.#inBackground(this.restart(() => this.record.save())),
    );
    this.#life
      .run(() => this.#close())
      .then(
        () => this.stepped(),
        () => undefined,
      );
  }

  /** Copies the volume's marks into the record, and says whether they differed. */
  #takeMarks(): boolean {
    const { volume } = this;
    const { fields } = this.record;
    // A copy notes its own marks as it commits. An uncut log's marks are the evidence of its damage.
    if (!volume || this.uncut || fields.suspect || this.condition === 'copy') return false;
    const durable = volume.stable;
    const differed = fields.synced !== volume.synced || fields.durable !== durable;
    Object.assign(fields, { synced: volume.synced, durable });
    return differed;
  }

  #halt(): void {
    this.#retry?.cancel();
    this.#retry = undefined;
    this.consensus?.stop();
    this.consensus = undefined;
  }

  async #close(): Promise<void> {
    const { volume, maintenance } = this;
    this.#takeMarks();
    this.consensus?.stop();
    this.volume = this.maintenance = this.consensus = undefined;
    await Promise.all([maintenance?.stop(), volume?.close()]);
    // A sync that was under way may have failed, with nobody left to hear of it.
    if (volume?.syncFailure) await this.record.save({ suspect: true });
  }

  async #reopen(limit: LogAddress, fresh: boolean): Promise<void> {
    try {
      if (!this.broken && !this.#shutDown) await this.#open(limit, fresh);
      if (this.#restarts > 1) this.#halt();
    } catch (error) {
      // Whoever asked for the restart hears of it too, but may not be one to try again.
      this.fail(error);
      throw error;
    } finally {
      this.#restarts--;
      this.stepped();
    }
  }

  async #open(limit: LogAddress, fresh: boolean): Promise<void> {
    const { storage, record, condition } = this;
    if (!OPEN_CONDITIONS.includes(condition)) return;
    await finishAdoption(storage);
    await dropEvictedFiles(storage);
    // The marks are noted late, and nothing that was evicted can be cut or written again.
    const evictedTo = storage.manifest.evicted?.to ?? 0;
    for (const mark of ['synced', 'durable'] as const) record.fields[mark] = Math.max(record.fields[mark], evictedTo);
    const { synced, durable, suspect } = record.fields;
    if (storage.roots.length === 0 && synced === 0) return;
    const trusted = condition === 'copy' ? durable : suspect ? synced : Infinity;
    const marks = { synced, durable: condition === 'frozen' ? Infinity : durable, limit: Math.min(limit, trusted) };
    const volume = await Volume.open(storage, marks);
    const short = volume.state.end < synced || volume.isCutShort;
    this.uncut = condition !== 'copy' && (short || suspect);
    try {
      if (short) await this.host.drive.requireWorking();
      if (short && condition === 'copy') throw damaged('The log of the copy is damaged.');
      if (volume.state.end < evictedTo) throw damaged('The headers of evicted entries are damaged.');
      if (!this.uncut) await volume.cutTail();
    } catch (error) {
      await volume.close();
      throw error;
    }
    if (short) this.#noteFault(`The log is damaged at address ${volume.state.end}, so later entries are lost here.`);
    if (suspect) this.fault ??= 'A write to this replica failed, so its last entries cannot be trusted.';
    // Having lost synced entries, it must not pass for the voter that had them.
    this.self = { host: this.host.id, token: this.uncut ? this.host.platform.random.token() : record.fields.token };
    this.volume = volume;
    this.lastState = volume.state;
    volume.events = {
      checkpointed: () => this.#checkpointed(),
      failed: (error) => this.volume === volume && this.fail(error),
    };
    this.maintenance = new Maintenance(this.host, this, volume);
    if (condition === 'member' || condition === 'tentative')
      this.consensus = new Consensus(this.host, this, volume, !fresh);
  }

  #checkpointed(): void {
    this.maintenance?.checkpointed();
    this.consensus?.step(() => undefined);
  }
}
