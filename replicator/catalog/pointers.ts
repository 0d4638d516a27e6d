import type { DiskId, HostId } from '../../node/api/ids.ts';
import type { ReplicaReport } from '../../node/api/node-procedures.ts';
import type { Dht } from '../dht/dht.ts';
import { keyOfName, type Key } from '../dht/keys.ts';
import type { LocalReplicas } from './local-replicas.ts';

/** A tombstone keeps its pointer, so that a host that was away can find it. */
export function keysOf(report: ReplicaReport | undefined): Key[] {
  if (!report || report.condition === 'tentative') return [];
  return report.log?.name ? [report.disk, keyOfName(report.log.name)] : [report.disk];
}

/** Publishes a pointer when a local replica appears or is renamed, and withdraws it when that ends. */
export function publishPointers(holder: HostId, local: LocalReplicas, dht: Dht): void {
  let stamp = 0;
  const publish = (key: Key, disk: DiskId, copy: boolean, withdrawn: boolean): void => {
    // Whoever finds a stale pointer withdraws it with the next stamp, so that one is left free.
    stamp = Math.max(Date.now() * 1000, stamp + 2);
    dht.publish({ key, disk, holder, copy, stamp, withdrawn });
  };
  local.on('change', (disk, before, after) => {
    const [old, current] = [keysOf(before), keysOf(after)];
    const copy = after?.condition === 'copy';
    const sameKind = copy === (before?.condition === 'copy');
    for (const key of old) if (!current.includes(key)) publish(key, disk, copy, true);
    for (const key of current) if (!old.includes(key) || !sameKind) publish(key, disk, copy, false);
  });
}
