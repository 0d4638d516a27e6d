import { expect, test } from 'vitest';
import { type Host, startCluster, waitFor } from '../../helpers/cluster.ts';
import { settledPrimary } from '../../nbd/disks.ts';
import { changes, FILE_SYNC, NfsClient, request } from './client.ts';
import { user } from './rpc-client.ts';

/** As a client does, waits while the host cannot find the volume yet. Any other error fails the test. */
async function reconnect(host: Host, handle: Buffer): Promise<NfsClient> {
  const client = await NfsClient.connect(host);
  let status = '';
  await waitFor(async () => (status = await client.status('GETATTR', handle)) !== 'JUKEBOX');
  expect(status).toBe('OK');
  return client;
}

const answer = async (client: NfsClient, call: Buffer) => (await client.rpc.send(call)).rest.toString('hex');

test('a retransmitted call is made once: at once, on a new connection, after failover and on another host', async () => {
  const cluster = await startCluster(3, { files: true });
  await cluster.hosts[0].cli('newfs', '3', '--name', 'work');
  const primary = await settledPrimary(cluster, cluster.hosts[0], 'work');
  const client = await NfsClient.connect(primary);
  const root = await client.mount('/work');
  const file = await client.create(root, 'file');
  await client.make('MKDIR', root, 'empty', changes());
  await client.create(root, 'doomed');

  const lasting = [
    request('SETATTR', [file, changes({ size: 0n }), 0]),
    request('CREATE', [root, 'new', 1, changes()]),
    request('MKDIR', [root, 'directory', changes()]),
    request('SYMLINK', [root, 'soft', changes(), 'file']),
    request('MKNOD', [root, 'pipe', 7, changes()]),
    request('LINK', [file, root, 'hard']),
    request('RENAME', [root, 'new', root, 'renamed']),
    request('RMDIR', [root, 'empty']),
    request('REMOVE', [root, 'doomed'], user(0), 77),
  ];
  const calls = [
    ...lasting,
    request('WRITE', [file, 0n, 3, 0, 'old'], user(0), 78),
    request('REMOVE', [root, 'later']),
  ];
  const answers = [];
  for (const call of calls) {
    const [first, second] = await Promise.all([answer(client, call), answer(client, call)]);
    expect(second).toBe(first);
    answers.push(first);
  }
  expect(answers.map((each) => parseInt(each.slice(40, 48), 16))).toEqual([...Array(10).fill(0), 2]);
  // The same transaction ID with other arguments is another call.
  await client.send(request('WRITE', [file, 0n, 3, 0, 'new'], user(0), 78));
  const survivors = [await client.create(root, 'doomed'), await client.create(root, 'later')];

  const repeat = async (host: Host, repeated: Buffer[]) => {
    const again = await reconnect(host, root);
    for (const [index, call] of repeated.entries()) expect(await answer(again, call)).toBe(answers[index]);
    expect(await answer(again, request('REMOVE', [root, 'doomed'], user(0, 0, [], 12_345), 77))).toBe(answers[8]);
    expect([await again.lookup(root, 'doomed'), await again.lookup(root, 'later')]).toEqual(survivors);
    expect(await again.text(file)).toBe('new');
  };
  await repeat(primary, calls);
  await primary.kill();
  await repeat(cluster.hosts.filter((host) => host !== primary)[0], lasting);
  await primary.start();
  await repeat(primary, lasting);
});

test('handles and synced writes outlast every host, and the verifier tells of what might not', async () => {
  const cluster = await startCluster(4, { files: true });
  await cluster.hosts[0].cli('newfs', '3', '--name', 'work');
  const { replicas } = await cluster.hosts[0].api('info', { disk: 'work' });
  const outsider = cluster.hosts.filter(({ id }) => !replicas.some(({ host }) => host === id))[0];
  const holders = cluster.hosts.filter((host) => host !== outsider);
  const client = await NfsClient.connect(outsider);
  const file = await client.create(await client.mount('/work'), 'file');
  const { verifier } = await client.write(file, 0n, 'committed ');
  expect(await client.commit(file)).toBe(verifier);
  await client.write(file, 10n, 'stable', FILE_SYNC);
  await outsider.cli('snapshot', 'work', 'then');
  const old = await client.lookup(await client.mount('/work@then'), 'file');
  await outsider.cli('rename', 'work', 'renamed');

  const unstable = await client.write(file, 16n, '?');
  await Promise.all(holders.map((host) => host.kill()));
  // With no replica left, a call gets no error: not at shutdown, and not from a host that has to find the volume anew.
  const unanswered = expect(client.commit(file)).rejects.toThrow('The connection closed');
  await outsider.restart();
  await unanswered;
  const early = await NfsClient.connect(outsider);
  expect([await early.status('GETATTR', file), await early.status('GETATTR', old)]).toEqual(['JUKEBOX', 'JUKEBOX']);
  await cluster.start(holders);

  const verifiers = new Set();
  for (const host of cluster.hosts) {
    const again = await reconnect(host, file);
    expect(await again.text(file)).toMatch(/^committed stable\??$/);
    expect(await again.text(old)).toBe('committed stable');
    verifiers.add(await again.commit(file));
  }
  expect(verifiers).not.toContain(unstable.verifier);
});

test('while a volume is away, its mirror does not answer for it', async () => {
  const cluster = await startCluster(2, { files: true });
  await cluster.hosts[0].cli('newfs', '1', '--name', 'work');
  const { id, replicas } = await cluster.hosts[0].api('info', { disk: 'work' });
  const holder = cluster.host(replicas[0].host);
  const mirror = cluster.hosts.filter((host) => host !== holder)[0];
  const root = await (await NfsClient.connect(holder)).mount('/work');
  await holder.cli('mirror', 'work', mirror.id);
  await waitFor(async () => id in (await mirror.heads()));
  await holder.kill();
  const client = await NfsClient.connect(mirror);
  expect(await client.status('GETATTR', root)).toBe('JUKEBOX');
  expect(await client.mount('/work')).not.toEqual(root);
});
