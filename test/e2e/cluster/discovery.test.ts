import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Network } from '../faults/network.ts';
import { startCluster, waitFor } from '../helpers/cluster.ts';
import { reservePorts } from '../helpers/ports.ts';
import { expectContent, fill, filledDisk, healthy, SEPARATE, smallFileSystem } from './disks.ts';

test('hosts restart in any order without --join, also at changed and swapped addresses', async () => {
  const cluster = await startCluster(3, SEPARATE);
  const { hosts } = cluster;
  const [a, b, c] = hosts;
  const { disk, data } = await filledDisk(hosts, 'vm1');
  const tokens = () => Promise.all(hosts.map(async (host) => (await host.node('replicas', {}))[0].token));
  const before = await tokens();
  await Promise.all(hosts.map((host) => host.kill()));
  for (const host of hosts) host.options.join = [];
  [b.port, c.port, a.port] = [c.port, b.port, await reservePorts()];

  await c.start();
  expect((await c.api('status', {})).problems.join()).toContain('no majority');
  await b.start();
  await expectContent(b, 'vm1', data);
  const later = await fill(c, 'vm1');
  await a.start();
  await cluster.acquainted(hosts);
  const { replicas } = await healthy(a, disk, hosts);
  expect(replicas.map(({ address }) => address).sort()).toEqual(hosts.map(({ address }) => address).sort());
  await expectContent(a, 'vm1', later);
  expect(await tokens()).toEqual(before);
});

test('a host joins one that starts later, and a host with the wrong key is told so', async () => {
  const cluster = await startCluster(0, SEPARATE);
  const [first, second] = [await cluster.newHost(), await cluster.newHost()];
  await second.start();
  await waitFor(() => expect(second.log).toContain('Cannot join yet'));
  await first.start();
  await cluster.acquainted([first, second]);

  const stranger = await cluster.newHost({ env: { CLOUDFS_KEY: 'the key of some other cluster' } });
  await expect(stranger.start('replicator')).rejects.toThrow('different cluster key');
  expect(await first.api('hosts', {})).toHaveLength(2);
});

test('hosts on one LAN with the same key find each other by mDNS, and leave others alone', async (context) => {
  const [one, two, three] = (await Network.create(context, 3)).machines;
  const cluster = await startCluster(0, { ...SEPARATE, join: [] });
  const a = await cluster.newHost({ prefix: one.namespace.prefix, listen: one.address });
  const b = await cluster.newHost({ prefix: two.namespace.prefix, listen: '0.0.0.0' });
  const onLoopback = await cluster.newHost({ prefix: two.namespace.prefix });
  const env = { CLOUDFS_KEY: 'the key of some other cluster' };
  const stranger = await cluster.newHost({ prefix: three.namespace.prefix, listen: three.address, env });
  await Promise.all([onLoopback.start('replicator'), stranger.start('replicator'), a.start(), b.start()]);

  await waitFor(() => a.log.includes(`${stranger.address} has a different cluster key`));
  await waitFor(async () =>
    expect(await a.json('hosts')).toMatchObject([
      { id: a.id, address: a.address, state: 'up' },
      { id: b.id, address: `${two.address}:${b.port}`, state: 'up' },
    ]),
  );
  expect(await onLoopback.json('hosts')).toHaveLength(1);
});

test('a replicator starts and serves on a completely full file system, and keeps a second one out', async (context) => {
  const mount = await smallFileSystem(context, '1m');
  const cluster = await startCluster(1, SEPARATE);
  const [other] = cluster.hosts;
  const { disk } = await other.api('newdisk', { replicas: 1, size: 4096, name: 'vm1' });
  const full = await cluster.newHost({ data: join(mount, 'data') });
  await full.start('replicator');
  await full.stop();
  await expect(writeFile(join(mount, 'ballast'), Buffer.alloc(2 ** 21))).rejects.toMatchObject({ code: 'ENOSPC' });

  await full.start('replicator');
  await waitFor(() => full.log.includes('Cannot write'));
  expect((await full.api('info', { disk: 'vm1' })).id).toBe(disk);
  const second = await cluster.newHost({ data: full.data });
  await expect(second.start('replicator')).rejects.toThrow('Another replicator');
});
