import * as z from 'zod';
import { addressSchema } from '../../node/api/address.ts';
import type { HostAddress } from '../../node/api/cluster-procedures.ts';
import { CloudfsError } from '../../node/api/errors.ts';
import { FORMAT, type NodeFormat } from '../../node/api/format.ts';
import { countSchema, hostIdSchema, type DiskId, type HostId } from '../../node/api/ids.ts';
import { digestOf } from '../digest.ts';
import type { ReplicatorClock } from '../platform.ts';

export const MAX_HOSTS = 4096;

/** What a host says of itself. `stamp` is when its replicator started, so the higher one is the newer. */
export const hostRecordSchema = z.object({
  id: hostIdSchema,
  address: addressSchema,
  zone: z.string().max(256).nullable(),
  stamp: countSchema,
});
export type HostRecord = z.infer<typeof hostRecordSchema>;

export interface KnownHost {
  record: HostRecord;
  /** Null while its node is up. A host is up or down as its node is, whatever its replicator does. */
  downSince: number | null;
  replicatorUp: boolean;
  full: boolean;
  /** What is wrong with its drive. */
  trouble: string | null;
  freeBytes: number | null;
  /** What new replicas may take. Null if it does not say. */
  spareBytes: number | null;
  replicas: number | null;
  faulty: DiskId[];
  /** Its node's. This and the next two are null until the host itself has spoken. */
  format: NodeFormat | null;
  replicatorReads: number | null;
  gossipDigest: string | null;
}

type DriveReport = Pick<KnownHost, 'full' | 'trouble' | 'freeBytes' | 'spareBytes' | 'format'>;

function unheard(record: HostRecord, downSince: number): KnownHost {
  return {
    record,
    downSince,
    replicatorUp: false,
    full: false,
    trouble: null,
    freeBytes: null,
    spareBytes: null,
    replicas: null,
    faulty: [],
    format: null,
    replicatorReads: null,
    gossipDigest: null,
  };
}

function shortId(id: string): string {
  return id.slice(0, 8);
}

/** Every host that this one has heard of, itself included, and how each was last found. */
export class Roster {
  readonly #hosts = new Map<HostId, KnownHost>();
  readonly self: HostId;
  /** The addresses from `--join` that have not answered yet, each with the reason why it last failed. */
  readonly unmet = new Map<string, unknown>();
  /** This host is joining others, and may have met some, but none has told it yet which hosts there are. */
  isPartial = false;
  readonly #startedAt: number;
  #digest: string | undefined;

  constructor(
    own: HostRecord,
    private readonly repairAfterMs: number,
    private readonly clock: ReplicatorClock,
  ) {
    this.self = own.id;
    this.#startedAt = clock.now();
    Object.assign(this.meet(own), { replicatorUp: true, replicatorReads: FORMAT });
  }

  get digest(): string {
    return (this.#digest ??= digestOf(this.records().map(({ id, stamp }) => `${id} ${stamp}`)));
  }

  get(id: HostId): KnownHost | undefined {
    return this.#hosts.get(id);
  }

  ids(): HostId[] {
    return [...this.#hosts.keys()];
  }

  records(): HostRecord[] {
    return Array.from(this.#hosts.values(), (host) => host.record);
  }

  /** Takes a host's own word. */
  meet(record: HostRecord): KnownHost {
    const host = this.#hosts.get(record.id) ?? this.#admit(record);
    if (host.record.stamp !== record.stamp) this.#digest = undefined;
    host.record = record;
    return host;
  }

  /** Takes another's word for hosts that are unknown or out of touch. */
  hearOf(records: HostRecord[]): void {
    for (const record of records) {
      const known = this.#hosts.get(record.id);
      if (!known || (!known.replicatorUp && record.stamp > known.record.stamp)) this.meet(record);
    }
  }

  noteDrive(id: HostId, { full, trouble, freeBytes, spareBytes, format }: DriveReport): void {
    Object.assign(this.#hosts.get(id) ?? {}, { full, trouble, freeBytes, spareBytes, format });
  }

  isSick(id: HostId): boolean {
    return this.isUp(id) && this.#hosts.get(id)?.trouble !== null;
  }

  setUp(id: HostId, up: boolean): void {
    const host = this.#hosts.get(id);
    if (host) host.downSince = up ? null : (host.downSince ?? this.clock.now());
  }

  isUp(id: HostId): boolean {
    return this.#hosts.get(id)?.downSince === null;
  }

  hasReplicator(id: HostId): boolean {
    return this.#hosts.get(id)?.replicatorUp ?? false;
  }

  /** A host that is not in the roster has been away for as long as this process has run. */
  isGone(id: HostId): boolean {
    const downSince = this.#hosts.has(id) ? this.#hosts.get(id)?.downSince : this.#startedAt;
    return typeof downSince === 'number' && this.clock.now() - downSince >= this.repairAfterMs;
  }

  zoneOf(id: HostId): string | null {
    return this.#hosts.get(id)?.record.zone ?? null;
  }

  addressOf(host: HostId): HostAddress {
    return { host, address: this.#hosts.get(host)?.record.address ?? '' };
  }

  /** How messages name hosts. */
  describe(...ids: HostId[]): string {
    return ids.map((id) => `${shortId(id)} (${this.addressOf(id).address || 'address unknown'})`).join(', ');
  }

  /** Reads a HOST argument. `addresses` are what the same text means as `ADDR:PORT`. */
  match(text: string, addresses: string[]): HostId {
    const byId = this.ids().filter((id) => id.startsWith(text.toLowerCase()));
    const byAddress = this.ids().filter((id) => addresses.includes(this.addressOf(id).address));
    // A host that was replaced leaves its address to its successor.
    const present = byAddress.filter((id) => this.isUp(id));
    // A machine's name, such as `db1`, may start another host's ID by chance.
    const matches = [present, byAddress, byId].find((group) => group.length > 0) ?? [];
    const [only] = matches;
    if (!only) throw new CloudfsError('not-found', `No host matches ${JSON.stringify(text)}. See \`cloudfs hosts\`.`);
    if (matches.length === 1) return only;
    throw new CloudfsError('conflict', `${text} could be ${matches.join(' or ')}. Give more of the host's ID.`);
  }

  #admit(record: HostRecord): KnownHost {
    if (this.#hosts.size >= MAX_HOSTS) {
      const [longestAway] = [...this.#hosts.values()]
        .filter((host) => host.record.id !== this.self)
        .sort((a, b) => (a.downSince ?? Number.MAX_VALUE) - (b.downSince ?? Number.MAX_VALUE));
      if (longestAway) this.#hosts.delete(longestAway.record.id);
    }
    const host = unheard(record, this.clock.now());
    this.#hosts.set(record.id, host);
    this.#digest = undefined;
    return host;
  }
}
