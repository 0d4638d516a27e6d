import { expect, test } from 'vitest';
import { CLOUDFS, needs, run, startCluster, waitFor, type Host } from '../helpers/cluster.ts';
import { shellWord } from '../../../cli/output.ts';
import { failure } from './failure.ts';

const ID = expect.stringMatching(/^[0-9a-f]{40}$/);

async function fill(host: Host, disk: string, offset: number, byte: number) {
  const headers = { 'content-range': `bytes ${offset}-${offset + 4095}/*` };
  const body = Buffer.alloc(4096, byte);
  expect((await fetch(`${host.url}/blocks?${disk}`, { method: 'PUT', headers, body })).status).toBe(204);
}

async function byteAt(host: Host, rev: string, offset: number) {
  const response = await fetch(`${host.url}/blocks?${rev}`, { headers: { range: `bytes=${offset}-${offset}` } });
  return new Uint8Array(await response.arrayBuffer())[0];
}

test('a disk is made, listed, grown, renamed and removed', async () => {
  const [host] = (await startCluster(1)).hosts;
  const { id, address } = host;
  expect(await host.json('hosts')).toMatchObject([{ id, address, state: 'up' }]);
  expect(await host.run(['newdisk'])).toEqual(failure(1, 'newdisk 1'));

  const made = await host.run(['newdisk', '1', '--size', '512 M', '--name', 'vm1']);
  expect(made).toEqual({
    status: 0,
    stdout: expect.stringMatching(/^[0-9a-f]{40}\n$/),
    stderr: expect.stringContaining(address),
  });
  const disk = made.stdout.trim();
  const replicas = [{ host: id, address, state: 'synced', version: disk }];
  expect(await host.json('ls')).toMatchObject([{ id: disk, name: 'vm1', size: 2 ** 29, version: disk, replicas }]);

  expect(await host.run(['resize', 'vm1', '1M'])).toMatchObject({ stderr: expect.stringMatching(/grow|shrink/) });
  await host.cli('resize', 'vm1', '1.5T');
  await host.cli('rename', disk.slice(0, 8).toUpperCase(), 'web');
  expect(await host.cli('info', 'web')).toMatch(/Size +1.5 TiB[^]*live data/);

  expect(await host.run(['rm', 'web'])).toEqual(failure(2, '--yes'));
  expect(await host.run(['rm', disk.slice(0, 2), '--yes'])).toEqual(failure(2, 'No disk is named'));
  const client = await host.connect('web');
  expect(await host.run(['rm', 'web', '--yes'])).toEqual(failure(1, 'in use'));
  await client.disconnect();
  await host.cli('rm', 'web', '--yes');
  expect(await host.run(['info', 'web'])).toEqual(failure(1, 'web'));
});

test('on a terminal, a destructive command asks', async (context) => {
  needs(context, 'script', 'bsdutils');
  const [host] = (await startCluster(1)).hosts;
  await host.api('newdisk', { replicas: 1, size: 4096, name: 'vm1' });
  const command = ['script', '-qec', [...CLOUDFS, 'rm', 'vm1'].map(shellWord).join(' '), '/dev/null'];
  const answer = (input: string) => run(command, { env: host.commandEnv, input });
  expect(await answer('\n')).toMatchObject({ status: 1, stdout: expect.stringContaining('Nothing was changed') });
  expect(await answer('y\n')).toMatchObject({ status: 0, stdout: expect.stringContaining('Removed disk vm1') });
});

test('snapshot, diff, branch, log, rollback and gc', async () => {
  const [host] = (await startCluster(1)).hosts;
  await host.api('newdisk', { replicas: 1, size: 2 ** 45, name: 'vm1' });
  await fill(host, 'vm1', 0, 1);
  const version = await host.cli('snapshot', 'vm1', 'one');
  expect(Object.values(await host.heads())).toEqual([version]);
  await fill(host, 'vm1', 0, 0);
  for (let block = 0; block < 30; block++) await fill(host, 'vm1', 2 ** 44 + block * 4096, 2);

  expect(await host.cli('diff', 'vm1@one', 'vm1')).toBe(`0 4096 zero\n${2 ** 44} ${30 * 4096} data`);
  expect(await host.json('diff', 'vm1', version)).toEqual([
    { offset: 0, length: 4096, zero: false },
    { offset: 2 ** 44, length: 30 * 4096, zero: true },
  ]);
  expect(await host.cli('branch', 'vm1@one', '--name', 'vm2')).toEqual(ID);
  expect(await byteAt(host, 'vm2', 0)).toBe(1);

  const { stdout, stderr } = await host.run(['log', 'vm1']);
  expect(stdout.trim().split('\n')).toHaveLength(1 + 20 + 2);
  expect(stdout).toMatch(new RegExp(`${version} .* snapshot one, branch vm2`));
  const [, older = ''] = /cloudfs (log .*)/.exec(stderr) ?? [];
  expect((await host.json(...older.split(' '))).versions).toHaveLength(33 - 20);

  const rolledBack = await host.run(['rollback', 'vm1@one', '--yes']);
  expect(rolledBack.stdout.trim()).toEqual(ID);
  expect(await byteAt(host, 'vm1', 0)).toBe(1);
  expect(await byteAt(host, /vm1@\S+/.exec(rolledBack.stderr)?.[0] ?? '', 2 ** 44)).toBe(2);

  await host.cli('snapshot', 'vm1', 'one', '--delete', '--yes');
  expect(await host.run(['branch', 'vm1@one'])).toEqual(failure(1, 'one'));
  expect(await host.cli('gc', 'vm1')).toMatch(/FREED\nvm1 /);
});

test('replicas, move, drain, mirror, scrub, status and force', async () => {
  const cluster = await startCluster(3);
  const { hosts } = await cluster.hosts[0].api('newdisk', { replicas: 1, size: 2 ** 20, name: 'vm1' });
  const a = cluster.host(hosts[0].host);
  const [b, c] = cluster.hosts.filter((host) => host !== a);
  const holders = async () => (await c.api('info', { disk: 'vm1' })).replicas.map(({ host }) => host).sort();
  await fill(a, 'vm1', 0, 7);

  await a.cli('move', 'vm1', b.address);
  expect(await holders()).toEqual([b.id]);
  await a.cli('mirror', 'vm1', a.id);
  await waitFor(async () => /mirror +synced/.test(await a.cli('info', 'vm1')));
  await a.cli('mirror', 'vm1', a.id, '--delete', '--yes');
  await a.cli('drain', b.address);
  expect(await holders()).not.toContain(b.id);
  await a.cli('replicas', 'vm1', '2');
  expect(await holders()).toEqual([a.id, c.id].sort());
  await a.cli('drain', b.address, '--undo');
  expect(await a.json('scrub')).toMatchObject([{ result: { lost: 0 } }, { result: { lost: 0 } }]);
  expect(await c.cli('status')).toBe('Hosts: 3 of 3 up\nDisks: 1 of 1 healthy');

  await a.kill();
  expect(await c.run(['status'])).toMatchObject({ status: 1, stdout: expect.stringContaining(a.address) });
  expect((await c.run(['export', 'vm1', '-'])).stdout).toBe('\x07'.repeat(4096).padEnd(2 ** 20, '\0'));
  expect(await c.run(['force', 'vm1'])).toEqual(failure(2, 'lost'));
  await expect(c.api('force', { disk: 'vm1', survivor: a.id })).rejects.toThrow('Nothing was changed');
  await c.cli('force', 'vm1', '--yes');
  await fill(c, 'vm1', 4096, 8);
  expect(await byteAt(c, 'vm1', 0)).toBe(7);
});
