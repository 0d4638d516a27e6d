import { LRUCache } from 'lru-cache';
import { addressSchema, formatAddress, parseAddress } from '../../api/address.ts';
import { externalAddress } from '../../host/external-address.ts';
import type { HostAddress } from '../../api/cluster-procedures.ts';
import { messageOf } from '../../api/errors.ts';
import type { HostId, Token } from '../../api/ids.ts';
import { hasOriginalAt } from '../../host/link/duplicates.ts';
import type { HostCredentials, Peer } from '../../host/link/link.ts';
import type { LinkRefusal } from '../../host/link/wire.ts';
import { warnRarely } from '../../host/logger.ts';
import { loadAddresses, storeAddresses, type StoredAddresses } from '../../host/stored-addresses.ts';

const MAX_HOSTS = 4096;
const MAX_LOOKUPS = 1024;
const ASK_AGAIN_MS = 500;

/** Asks the local replicator. */
export type Locate = (hosts: HostId[]) => Promise<HostAddress[]>;

interface AddressEntry {
  address: string;
  /** Known once that instance has dialled this host. */
  instance?: Token;
}

/** Where other hosts were last seen. Only hints: every link checks who answers. */
export class AddressBook {
  readonly #entries = new LRUCache<HostId, AddressEntry>({ max: MAX_HOSTS });
  readonly #asking = new Set<HostId>();
  #storing: Promise<void> = Promise.resolve();
  #storeQueued = false;
  #closed = false;

  constructor(
    private readonly directory: string,
    private readonly credentials: HostCredentials,
    private readonly locate: Locate,
  ) {}

  /** Also records where this host runs now, which a copy of its directory will ask. */
  async load(): Promise<void> {
    const stored = await loadAddresses(this.directory);
    for (const [host, address] of stored.toReversed()) {
      if (host !== this.credentials.self.host) this.#entries.set(host, { address });
    }
    if (stored[0]?.[1] !== this.#ownAddress()) this.#store();
    await this.#storing;
  }

  addressOf(host: HostId): string | undefined {
    return this.#entries.get(host)?.address;
  }

  /** Learns the address of a host that has dialled, unless it is a copy of one that still runs where it was. */
  async admit(peer: Peer): Promise<LinkRefusal | null> {
    if (peer.visitor) return null;
    const known = this.#entries.get(peer.host);
    if (known && known.instance !== peer.instance && known.address !== peer.address) {
      const original = known.address;
      if (await hasOriginalAt(original, peer, this.credentials)) return { reason: 'duplicate', original };
    }
    this.#set(peer.host, { address: peer.address, instance: peer.instance });
    return null;
  }

  /** Takes what the replicator said in passing, for hosts that have no address yet. */
  suggest(hints: HostAddress[]): void {
    for (const hint of hints) if (!this.#entries.has(hint.host)) this.#takeHint(hint);
  }

  /** Fetches the addresses that are missing, as soon as the replicator is up. */
  prepare(hosts: HostId[]): void {
    this.refresh(hosts.filter((host) => host !== this.credentials.self.host && !this.#entries.has(host)));
  }

  refresh(hosts: HostId[]): void {
    const wanted = hosts.filter((host) => !this.#asking.has(host)).slice(0, MAX_LOOKUPS - this.#asking.size);
    if (wanted.length > 0 && !this.#closed) void this.#ask(wanted);
  }

  async close(): Promise<void> {
    this.#closed = true;
    await this.#storing;
  }

  async #ask(hosts: HostId[]): Promise<void> {
    const before = new Map(hosts.map((host) => [host, this.#entries.peek(host)]));
    for (const host of hosts) this.#asking.add(host);
    const hints = await this.locate(hosts).catch(() => undefined);
    // A handshake in the meantime is better evidence.
    for (const hint of hints ?? []) if (this.#entries.peek(hint.host) === before.get(hint.host)) this.#takeHint(hint);
    setTimeout(() => {
      for (const host of hosts) this.#asking.delete(host);
      if (!hints) this.prepare(hosts);
    }, ASK_AGAIN_MS).unref();
  }

  #takeHint({ host, address: text }: HostAddress): void {
    const address = addressSchema.safeParse(text).data;
    if (address !== undefined && address !== this.#entries.peek(host)?.address) this.#set(host, { address });
  }

  #set(host: HostId, entry: AddressEntry): void {
    if (host === this.credentials.self.host) return;
    const changed = this.#entries.peek(host)?.address !== entry.address;
    this.#entries.set(host, entry);
    if (changed) this.#store();
  }

  #ownAddress(): string {
    return formatAddress(externalAddress(parseAddress(this.credentials.self.address)));
  }

  #store(): void {
    if (this.#storeQueued || this.#closed) return;
    this.#storeQueued = true;
    this.#storing = this.#storing.then(async () => {
      this.#storeQueued = false;
      const hosts: StoredAddresses = [[this.credentials.self.host, this.#ownAddress()]];
      for (const [host, { address }] of this.#entries.entries()) hosts.push([host, address]);
      await storeAddresses(this.directory, hosts).catch((error: unknown) => {
        warnRarely(this.credentials.logger, `Cannot store the addresses of other hosts: ${messageOf(error)}`);
      });
    });
  }
}
