import type { HostId } from '../node/api/ids.ts';
import { byDistance, type Key } from './dht/keys.ts';

export interface Placement {
  key: Key;
  /** Hosts that may take a replica. */
  candidates: HostId[];
  /** Hosts that have one and will keep it. */
  holders: HostId[];
  /** Chosen over nearer hosts, though not at the price of a zone. */
  preferred: HostId[];
  zoneOf: (host: HostId) => string | null;
}

/** The best `count` candidates, or all if there are fewer: in the least used zone, then nearest the key. */
export function place({ key, candidates, holders, preferred, zoneOf }: Placement, count: number): HostId[] {
  const left = byDistance(key, candidates)
    .filter((host) => !holders.includes(host))
    .sort((a, b) => Number(preferred.includes(b)) - Number(preferred.includes(a)));
  const chosen: HostId[] = [];
  // A host without a zone shares one with no other.
  const crowding = (host: HostId): number =>
    zoneOf(host) === null ? 0 : [...holders, ...chosen].filter((other) => zoneOf(other) === zoneOf(host)).length;
  while (chosen.length < count && left.length > 0) {
    const scores = left.map(crowding);
    chosen.push(...left.splice(scores.indexOf(Math.min(...scores)), 1));
  }
  return chosen;
}
