import { expect } from 'vitest';
import { type Cluster, type Host, waitFor } from '../helpers/cluster.ts';

/** Makes a disk with three replicas in a cluster of four hosts. The `outsider` is the host with none. */
export async function newDisk(cluster: Cluster, size: string) {
  const disk = await cluster.hosts[0].cli('newdisk', '3', '--size', size);
  const info = await cluster.hosts[0].info(disk);
  const replicas = info.replicas.map(({ host }) => cluster.host(host));
  const outsiders = cluster.hosts.filter((host) => !replicas.includes(host));
  expect([replicas.length, outsiders.length]).toEqual([3, 1]);
  return { disk, replicas, outsider: outsiders[0] };
}

/** Waits until every replica is synced, as `asked` sees it. */
export function settledPrimary(cluster: Cluster, asked: Host, disk: string): Promise<Host> {
  return waitFor(async () => {
    const { primary, replicas } = await asked.info(disk);
    expect(replicas).toMatchObject(Array(3).fill({ state: 'synced' }));
    return cluster.host(primary);
  });
}
