import { lookup } from 'node:dns/promises';
import { addressSchema, formatAddress, parseAddress } from '../../node/api/address.ts';
import type { HostAddress, HostInfo } from '../../node/api/cluster-procedures.ts';
import { type DiskId, type HostId, MIN_PREFIX_DIGITS } from '../../node/api/ids.ts';
import type { Cluster } from '../cluster.ts';
import { gather } from '../hosts/calls.ts';
import { formatObjections, formatReadBy, isUnraised } from '../hosts/format-agreement.ts';

/** Asks these nodes how they are, and notes it in the roster. Gives the disks attached through each that is up. */
export async function probe({ roster, calls }: Cluster, hosts = roster.ids()): Promise<Map<HostId, DiskId[]>> {
  const attached = await gather(hosts, async (id) => {
    const status = await calls.node(id)('status', {}, calls.patienceFor(id));
    roster.noteDrive(id, status);
    return status.attached;
  });
  for (const id of hosts) roster.setUp(id, attached.has(id));
  return attached;
}

export function describeHosts({ roster, wishes }: Cluster): HostInfo[] {
  const isAnyWaiting = roster.ids().some((id) => isUnraised(roster, id) && !wishes.isDrained(id));
  const holdUps = isAnyWaiting ? formatObjections({ roster, wishes }) : undefined;
  const hosts = roster.records().map(({ id, address, zone }): HostInfo => {
    const up = roster.isUp(id);
    const {
      full = false,
      trouble = null,
      freeBytes = null,
      replicas = null,
      format,
    } = up ? (roster.get(id) ?? {}) : {};
    return {
      id,
      address,
      state: up ? 'up' : 'down',
      zone,
      drained: wishes.isDrained(id),
      full,
      trouble,
      freeBytes,
      replicas,
      format: format?.writes ?? null,
      readsFormat: formatReadBy(roster, id),
      holdsFormatBack: holdUps?.get(id) ?? null,
    };
  });
  return hosts.sort((a, b) => a.address.localeCompare(b.address, 'en', { numeric: true }));
}

/** Reads a HOST argument: an ID, a unique prefix of one, or an address. */
export async function findHost({ roster }: Cluster, text: string): Promise<HostId> {
  const address = addressSchema.safeParse(text).data;
  const isId = text.length >= MIN_PREFIX_DIGITS && roster.ids().some((id) => id.startsWith(text.toLowerCase()));
  if (!address || isId) return roster.match(text, []);
  const { hostname, port } = parseAddress(address);
  const resolved = await lookup(hostname, { all: true }).catch(() => []);
  return roster.match(text, [address, ...resolved.map((ip) => formatAddress({ hostname: ip.address, port }))]);
}

export function locate({ roster }: Cluster, hosts: HostId[]): HostAddress[] {
  return hosts.filter((host) => roster.get(host)).map((host) => roster.addressOf(host));
}

/** Why these hosts cannot take a replica, such as " (1 down, 2 full)". */
export function objections({ roster, planner }: Cluster): string {
  const counts = new Map<string, number>();
  for (const host of roster.ids()) {
    const objection = planner.objectionTo(host);
    if (objection) counts.set(objection, (counts.get(objection) ?? 0) + 1);
  }
  return counts.size > 0 ? ` (${Array.from(counts, ([objection, count]) => `${count} ${objection}`).join(', ')})` : '';
}
