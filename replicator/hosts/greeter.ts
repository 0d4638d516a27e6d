// The heartbeats that tell which hosts are up.
import { EventEmitter } from 'node:events';
import pLimit from 'p-limit';
import { isLoopback, isWildcard, parseAddress } from '../../node/api/address.ts';
import type { HostId } from '../../node/api/ids.ts';
import { LinkRefused } from '../../node/host/link/dial.ts';
import { ignore } from '../../node/host/link/link.ts';
import { peerProcedures, type Greeting } from '../peer-procedures.ts';
import type { ReplicatorClock, ReplicatorNetwork } from '../platform.ts';
import { PROBE, type Calls } from './calls.ts';
import type { Gossiper } from './gossip.ts';
import type { Roster } from './roster.ts';

const PARTNER_INTERVAL_MS = 2500;
const STRANGER_INTERVAL_MS = 4000;
/** Bounds the cost of idling, however large the cluster. */
const GREETINGS_PER_TICK = 4;

/** What the rest of the replicator puts into a greeting. */
export interface Voice {
  greetingFor(host: HostId | undefined): Omit<Greeting, 'gossipDigest'>;
  sharesDisksWith(host: HostId): boolean;
}

interface GreeterEvents {
  greeting: [greeting: Greeting, restarted: boolean];
  /** The host's replicator did not answer. Its node may have. */
  silence: [host: HostId];
}

/** Finds out which hosts are up: one small exchange per pair of hosts, which counts for both. */
export class Greeter extends EventEmitter<GreeterEvents> {
  readonly #lastContact = new Map<HostId, number>();
  readonly #underWay = new Map<HostId, Promise<void>>();
  readonly #limit = pLimit(32);

  constructor(
    private readonly roster: Roster,
    private readonly calls: Calls,
    private readonly gossiper: Gossiper,
    private readonly voice: Voice,
    private readonly clock: ReplicatorClock,
  ) {
    super();
  }

  /** Greets the hosts that are most overdue. */
  tick(): void {
    const overdue = this.#others()
      .filter((host) => !this.#underWay.has(host))
      .map((host) => {
        const intervalMs = this.voice.sharesDisksWith(host) ? PARTNER_INTERVAL_MS : STRANGER_INTERVAL_MS;
        return { host, lateness: (this.clock.now() - (this.#lastContact.get(host) ?? -intervalMs)) / intervalMs };
      })
      .filter(({ lateness }) => lateness >= 1)
      .sort((a, b) => b.lateness - a.lateness);
    for (const { host } of overdue.slice(0, GREETINGS_PER_TICK)) void this.#greet(host);
    for (const host of this.#lastContact.keys()) if (!this.roster.get(host)) this.#lastContact.delete(host);
  }

  /** Greets every host, and then those that they told of. */
  async greetAll(): Promise<void> {
    const known = new Set(this.#others());
    await this.#greetEach([...known]);
    await this.#greetEach(this.#others().filter((host) => !known.has(host)));
  }

  /** Greets whichever host is at an address. Rejects if there is none. */
  async meet(address: string, network: Pick<ReplicatorNetwork, 'procedures'> = this.calls.network): Promise<void> {
    const call = network.procedures({ address }, 'replicator', '/peer', peerProcedures);
    await this.#onAnswer(await call('greet', this.#greetingFor(undefined), PROBE), address);
  }

  /** `address` is where the greeting came from. */
  onGreeting(greeting: Greeting, address: string): Greeting {
    this.#hear(greeting, address);
    return this.#greetingFor(greeting.record.id);
  }

  #others(): HostId[] {
    return this.roster.ids().filter((id) => id !== this.roster.self);
  }

  #greetingFor(host: HostId | undefined): Greeting {
    return { ...this.voice.greetingFor(host), gossipDigest: this.gossiper.digest };
  }

  async #greetEach(hosts: HostId[]): Promise<void> {
    await Promise.all(hosts.map((host) => this.#limit(() => this.#greet(host))));
  }

  #greet(host: HostId): Promise<void> {
    const greeting = this.#underWay.get(host) ?? this.#exchange(host).finally(() => this.#underWay.delete(host));
    this.#underWay.set(host, greeting);
    return greeting;
  }

  async #exchange(id: HostId): Promise<void> {
    const { address } = this.roster.addressOf(id);
    const startedAt = this.clock.now();
    try {
      await this.#onAnswer(await this.calls.peer(id)('greet', this.#greetingFor(id), PROBE), address);
    } catch (error) {
      if (error instanceof LinkRefused && error.reason === 'wrong-host') await this.meet(address).catch(ignore);
      const status = await this.calls.node(id)('status', {}, PROBE).catch(ignore);
      const host = this.roster.get(id);
      // The host may have started, or moved, and greeted this one in the meantime.
      if (!host || (this.#lastContact.get(id) ?? 0) > startedAt) return;
      this.#lastContact.set(id, this.clock.now());
      host.replicatorUp = false;
      if (status) this.roster.noteDrive(id, status);
      this.roster.setUp(id, status !== undefined);
      this.emit('silence', id);
    }
  }

  async #onAnswer(greeting: Greeting, address: string): Promise<void> {
    this.#hear(greeting, address);
    if (greeting.gossipDigest !== this.gossiper.digest) await this.gossiper.exchange(greeting.record.id).catch(ignore);
  }

  #hear(greeting: Greeting, seenAt: string): void {
    const { record, node, faulty, reads, gossipDigest } = greeting;
    if (record.id === this.roster.self) return;
    // A host that listens everywhere can only guess its address. Loopback would mislead the hosts that we tell.
    const trustSight = isWildcard(parseAddress(greeting.listen).hostname) && !isLoopback(parseAddress(seenAt).hostname);
    const restarted = this.roster.get(record.id)?.record.stamp !== record.stamp;
    const host = this.roster.meet({ ...record, address: trustSight ? seenAt : record.address });
    Object.assign(host, { replicatorUp: true, faulty, replicatorReads: reads, gossipDigest });
    if (node) {
      host.replicas = node.replicas;
      this.roster.noteDrive(record.id, node);
    }
    this.roster.setUp(record.id, node !== null);
    this.#lastContact.set(record.id, this.clock.now());
    if (gossipDigest === this.gossiper.digest) this.roster.isPartial = false;
    // At once: after a power cut, the stored hosts may be all that leads back to the cluster.
    void this.gossiper.store();
    this.emit('greeting', greeting, restarted);
  }
}
