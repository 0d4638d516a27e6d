import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { startCluster, waitFor, type Host } from '../helpers/cluster.ts';
import { expectContent, filledDisk, forgotten, healthy, MiB, SEPARATE } from './disks.ts';

const size = 64 * MiB;

test('disks are placed over zones, and found by name, ID, prefix and version from any host', async () => {
  const { hosts } = await startCluster(
    ['east', 'east', 'east', 'west'].map((zone) => ({ env: { CLOUDFS_HOST_ZONE: zone } })),
    SEPARATE,
  );
  const [a, b, , west] = hosts;
  for (let i = 0; i < 6; i++) {
    expect((await a.api('newdisk', { replicas: 2, size })).hosts.map(({ host }) => host)).toContain(west.id);
  }
  await expect(a.api('newdisk', { replicas: 5, size })).rejects.toThrow('cloudfs newdisk 4');

  const { disk, data, others } = await filledDisk(hosts, 'vm1');
  const [stranger] = others;
  const { version, primary } = await healthy(stranger, 'vm1');
  for (const rev of ['vm1', disk, disk.slice(0, 10).toUpperCase(), version]) await expectContent(stranger, rev, data);
  expect((await stranger.api('resolve', { rev: version })).point?.version).toBe(version);
  const redirect = await fetch(`${stranger.replicatorUrl}/blocks?vm1`, { redirect: 'manual' });
  expect(redirect.status).toBe(307);
  expect(redirect.headers.get('location')).toBe(`http://${hosts.find(({ id }) => id === primary)!.address}/blocks?vm1`);

  await b.api('rename', { disk: 'vm1', name: 'vm2' });
  expect((await a.api('info', { disk: 'vm2' })).id).toBe(disk);
  await expect(a.api('info', { disk: 'vm1' })).rejects.toMatchObject({ code: 'not-found' });

  const race = await Promise.allSettled(hosts.map((host) => host.api('newdisk', { size, name: 'wanted' })));
  expect(race.filter(({ status }) => status === 'fulfilled')).toHaveLength(1);
  expect(await a.api('ls', {})).toHaveLength(8);
  expect(await a.api('status', {})).toMatchObject({ healthy: true, problems: [] });
});

test('a creation that fails, or whose coordinator dies, leaves a whole disk or nothing', async () => {
  const { hosts } = await startCluster(3, SEPARATE);
  const [a, b, c] = hosts;
  const startCreating = async (on: Host[]) => {
    const { disk, genesis } = await a.node('plan', { size, parent: null });
    const voters = hosts.map(({ id }) => ({ host: id, token: randomBytes(8).toString('hex') }));
    const members = { voters, learners: [], target: 3 };
    for (const host of on) await host.node('create', { genesis, name: null, members });
    return disk;
  };
  const { disk: parent } = await a.api('newdisk', { replicas: 1, size });
  const { primary, version, time } = await a.api('info', { disk: parent });
  const point = { version, time, size, address: 0 };
  const key = { kind: 'branch', name: await startCreating([a, b]) } as const;
  await hosts.find(({ id }) => id === primary)!.node('change', { disk: parent, change: { kind: 'pin', key, point } });
  const confirmed = await startCreating(hosts);
  await c.node('confirm', { disk: confirmed });

  c.signal('SIGSTOP');
  await expect(a.api('newdisk', { size })).rejects.toThrow('cloudfs newdisk 2');
  c.signal('SIGCONT');

  for (const host of hosts) {
    await waitFor(async () => {
      const replicas = (await host.node('replicas', {})).filter(({ disk }) => disk !== parent);
      expect(replicas).toMatchObject([{ disk: confirmed, condition: 'member' }]);
    }, 60_000);
  }
  await waitFor(async () => expect((await a.api('info', { disk: parent })).pins).toEqual([]));
});

test('rm is refused while a client is attached, and reaches a host that was away', async () => {
  const { hosts } = await startCluster(3, SEPARATE);
  const [a, b, c] = hosts;
  const { disk } = await filledDisk(hosts, 'vm1');
  const client = await b.connect('vm1');
  await expect(a.api('rm', { disk: 'vm1' })).rejects.toThrow('attached');
  await client.disconnect();

  await c.kill();
  await a.api('rm', { disk: 'vm1' });
  const successor = await a.api('newdisk', { replicas: 2, size, name: 'vm1' });
  await c.start();
  expect((await c.api('info', { disk: 'vm1' })).id).toBe(successor.disk);
  await forgotten(c, disk);
  await expect(c.api('info', { disk })).rejects.toThrow('removed');
});

test('a name that two disks got while apart is refused with both IDs', async () => {
  const cluster = await startCluster(1, SEPARATE);
  const { hosts } = cluster;
  const [a, b] = [hosts[0], await cluster.newHost()];
  b.options.join = [];
  await b.start();
  const made = await Promise.all([a, b].map((host) => host.api('newdisk', { replicas: 1, size, name: 'twin' })));
  await b.kill('replicator');
  b.options.join = [a.address];
  await b.start('replicator');
  await cluster.acquainted(hosts);
  for (const { disk } of made) await waitFor(() => expect(a.api('info', { disk: 'twin' })).rejects.toThrow(disk));
  await a.api('rename', { disk: made[0].disk, name: 'other' });
  expect((await a.api('info', { disk: 'twin' })).id).toBe(made[1].disk);

  await b.kill();
  await expect(a.api('info', { disk: 'twin' })).rejects.toThrow('hosts that are down');
  expect(await a.api('status', {})).toMatchObject({ healthy: false });
  expect(await a.api('scrub', {})).toContainEqual(expect.objectContaining({ disk: made[1].disk, result: null }));
  expect(await a.run(['drain', b.address])).toMatchObject({
    status: 0,
    stderr: expect.stringContaining('written off'),
  });
  // To whoever began to drain it while it was up, silence must not look like a host that is empty.
  expect(await a.api('progress', { host: b.id })).toMatchObject({ done: false });
  expect(await a.api('status', {})).toMatchObject({ healthy: true, problems: [] });
});
