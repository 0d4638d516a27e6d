import pLimit from 'p-limit';
import { CloudfsError, messageOf } from '../../node/api/errors.ts';
import type { HostId } from '../../node/api/ids.ts';
import { warnRarely, type Logger } from '../../node/host/logger.ts';
import type { Gossip } from '../peer-procedures.ts';
import type { ReplicatorClock } from '../platform.ts';
import type { StateDirectory, StateFile } from '../state-file.ts';
import { within } from '../time.ts';
import { gather, PROBE, type Calls } from './calls.ts';
import { hostRecordSchema, type HostRecord, type Roster } from './roster.ts';
import { wishSchema, type OperatorRequest, type OperatorRequests } from './operator-requests.ts';

/** Less than a caller on another host waits. */
const STORE_MS = 1500;

/** Keeps the roster and the wishes alike on every host, and on this host's disk. */
export class Gossiper {
  readonly #hostsFile: StateFile<HostRecord>;
  readonly #wishesFile: StateFile<OperatorRequest>;
  readonly #oneAtATime = pLimit(1);
  #nextWrite: Promise<boolean> | undefined;
  #stored = { hosts: '', wishes: '' };

  constructor(
    state: StateDirectory,
    private readonly roster: Roster,
    private readonly wishes: OperatorRequests,
    private readonly calls: Calls,
    private readonly clock: ReplicatorClock,
    private readonly logger: Logger,
  ) {
    this.#hostsFile = state.file('hosts.json', hostRecordSchema);
    this.#wishesFile = state.file('wishes.json', wishSchema);
  }

  get digest(): string {
    return this.roster.digest + this.wishes.digest;
  }

  get #hostsDigest(): string {
    return `${this.roster.digest} ${this.roster.isPartial}`;
  }

  /** Returns the address at which this host last ran, unless it never got to know the whole cluster. */
  async load(): Promise<string | undefined> {
    const hosts = await this.#hostsFile.read();
    this.roster.hearOf(hosts);
    this.wishes.merge(await this.#wishesFile.read());
    this.#stored.wishes = this.wishes.digest;
    return hosts.find((record) => record.id === this.roster.self)?.address;
  }

  /** Writes what has changed, and says whether it did. On a full or hung drive the host goes on from memory. */
  async store(): Promise<boolean> {
    if (this.wishes.digest === this.#stored.wishes && this.#hostsDigest === this.#stored.hosts) return true;
    // A write that has not begun yet will serve this caller too.
    this.#nextWrite ??= this.#oneAtATime(() => {
      this.#nextWrite = undefined;
      return this.#write();
    });
    return (await within(this.clock, STORE_MS, this.#nextWrite)) ?? false;
  }

  async #write(): Promise<boolean> {
    const now = { hosts: this.#hostsDigest, wishes: this.wishes.digest };
    try {
      if (now.wishes !== this.#stored.wishes) await this.#wishesFile.write(this.wishes.all());
      if (now.hosts !== this.#stored.hosts) await this.#hostsFile.write(this.#hostsToStore());
      this.#stored = now;
      return true;
    } catch (error) {
      warnRarely(this.logger, messageOf(error));
      return false;
    }
  }

  /** A partial roster is stored without this host's own record, so that it is still known as such after a restart. */
  #hostsToStore(): HostRecord[] {
    const { roster } = this;
    return roster.records().filter(({ id }) => id !== roster.self || !roster.isPartial);
  }

  async onGossip(gossip: Gossip): Promise<Gossip & { stored: boolean }> {
    this.#merge(gossip);
    return { ...this.#gossip(), stored: await this.store() };
  }

  /** Returns whether the other host has it all on disk. */
  async exchange(host: HostId): Promise<boolean> {
    const answer = await this.calls.peer(host)('gossip', this.#gossip(), PROBE);
    this.#merge(answer);
    await this.store();
    return answer.stored;
  }

  /** Makes wishes, and returns once they would survive a restart. Gives the other hosts that have heard them. */
  async wish(...wishes: Parameters<OperatorRequests['make']>[0][]): Promise<HostId[]> {
    for (const wish of wishes) this.wishes.make(wish);
    const others = this.roster.ids().filter((id) => id !== this.roster.self && this.roster.hasReplicator(id));
    const [here, elsewhere] = await Promise.all([this.store(), gather(others, (host) => this.exchange(host))]);
    if (here || [...elsewhere.values()].includes(true)) return [...elsewhere.keys()];
    throw new CloudfsError(
      'no-space',
      'The work has begun, but no host could store the request, so a restart would forget it. Free some space.',
    );
  }

  #gossip(): Gossip {
    return { hosts: this.roster.records(), wishes: this.wishes.all() };
  }

  #merge({ hosts, wishes }: Gossip): void {
    this.roster.isPartial = false;
    this.roster.hearOf(hosts);
    this.wishes.merge(wishes);
  }
}
