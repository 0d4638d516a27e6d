import type { DiskInfo, HostInfo } from '../node/api/cluster-procedures.ts';
import { formatSize } from '../node/api/units.ts';
import { printTable, shortId } from './output.ts';

export function printHosts(hosts: HostInfo[]): void {
  const rows = hosts.map(({ id, address, state, drained, full, zone, replicas, freeBytes }) => [
    shortId(id),
    address,
    [state, drained && 'drained', full && 'full'].filter(Boolean).join(', '),
    zone ?? '-',
    `${replicas ?? '-'}`,
    freeBytes === null ? '-' : formatSize(freeBytes),
  ]);
  printTable([['ID', 'ADDRESS', 'STATE', 'ZONE', 'REPLICAS', 'FREE'], ...rows]);
}

export function printDisks(disks: DiskInfo[]): void {
  const rows = disks.map(({ id, name, size, health, replicas, target, primary }) => [
    id,
    name ?? '-',
    formatSize(size),
    health,
    `${replicas.filter(({ state }) => state === 'synced').length}/${target}`,
    replicas.find(({ host }) => host === primary)?.address ?? '-',
  ]);
  printTable([['ID', 'NAME', 'SIZE', 'HEALTH', 'SYNCED', 'PRIMARY'], ...rows]);
}
