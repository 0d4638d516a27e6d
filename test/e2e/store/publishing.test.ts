import { randomBytes } from 'node:crypto';
import { mkdir, readFile, writeFile } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { PutBucketPolicyCommand } from '@aws-sdk/client-s3';
import { expect, test } from 'vitest';
import { Command } from '../../../node/nbd/protocol.ts';
import { s3Bucket } from '../helpers/ceph.ts';
import { CLOUDFS, type Host, needs, output, Program, startCluster, waitFor } from '../helpers/cluster.ts';
import { bootGuest, GUEST_LIMIT, needsGuest } from '../helpers/guest.ts';
import { webServer } from './web-server.ts';

const MIB = 2 ** 20;

/** Of 20 MiB and a part of a block, with a hole in the middle. */
async function importSample(host: Host, directory: string): Promise<Buffer> {
  const image = randomBytes(20 * MIB + 1536).fill(0, 5 * MIB, 13 * MIB);
  await writeFile(join(directory, 'sample.img'), image);
  await host.cli('import', join(directory, 'sample.img'), '--name', 'base', '--replicas', '1');
  return image;
}

async function exports(host: Host, rev: string, expected: Buffer): Promise<boolean> {
  const path = `${host.data}.${randomBytes(4).toString('hex')}.img`;
  await host.cli('export', rev, path);
  return (await readFile(path)).equals(expected);
}

test('a clone in another cluster is written, failed over, rebuilt, branched and made independent', async () => {
  const [origin, cluster] = await Promise.all([startCluster(1), startCluster(4)]);
  const [[publisher], [host]] = [origin.hosts, cluster.hosts];
  const image = await importSample(publisher, origin.directory);
  const site = join(origin.directory, 'web site');
  const printed = await publisher.cli('publish', 'base', site);
  expect(printed).toMatch(new RegExp(`^${site}/[0-9a-f]{64}\\.cloudfs#[0-9a-f]{64}$`));
  const again = await publisher.run(['publish', 'base', site]);
  expect([again.stdout.trim(), again.stderr]).toEqual([printed, expect.stringContaining(': 0 B added')]);
  expect((await publisher.json('info', 'base')).pins).toEqual([]);
  await publisher.kill();

  const server = await webServer(site);
  const [url, key] = `${server.url}/${basename(printed)}`.split('#');
  for (const [wrong, status, message] of [
    [url, 2, 'must end with "#" and the key'],
    [`${url}#${'0'.repeat(64)}`, 1, 'is not that of'],
    [`${server.url}/absent.cloudfs#${key}`, 1, 'is not there'],
  ]) {
    expect(await host.run(['clone', wrong])).toMatchObject({ status, stderr: expect.stringContaining(message) });
  }
  const cloned = await host.run(['clone', '-', '--name', 'vm'], { input: `${url}#${key}\n` });
  expect(cloned).toMatchObject({ status: 0, stdout: expect.stringMatching(/^[0-9a-f]{40}\n$/) });
  expect(server.sentBytes).toBeLessThan(5000);
  const info = await host.json('info', 'vm');
  expect(info).toMatchObject({ size: image.length, source: url, health: 'healthy', space: { needsSource: true } });

  const outsider = cluster.hosts.find(({ id }) => !info.replicas.some((replica) => replica.host === id));
  const client = await outsider.connect('vm');
  const write = (offset, data) => client.write(offset, data).then(() => data.copy(image, offset));
  await write(MIB + 100, randomBytes(5000));
  await write(2 * MIB, Buffer.alloc(8192));
  await client.flush();
  const primary = cluster.host((await outsider.api('info', { disk: 'vm' })).primary);
  await primary.kill();
  await write(15 * MIB - 1, randomBytes(2));
  await client.flush();
  await outsider.cli('move', 'vm', outsider.id);
  await primary.start();
  await cluster.acquainted();
  await outsider.cli('branch', 'vm', '--name', 'twig');
  expect([await exports(outsider, 'vm', image), await exports(outsider, 'twig', image)]).toEqual([true, true]);

  await outsider.cli('fetch', 'vm');
  await outsider.cli('clone', `${url}#${key}`, '--name', 'whole', '--fetch-all');
  server.stop();
  // A restart empties the caches.
  await Promise.all(cluster.hosts.map((each) => each.restart()));
  await cluster.acquainted();
  expect(await exports(host, 'vm', image)).toBe(true);
  expect(await exports(host, 'whole', await readFile(join(origin.directory, 'sample.img')))).toBe(true);
  expect(await host.cli('info', 'vm')).toContain(`${url} (all fetched)`);

  const twig = await host.connect('twig');
  expect((await twig.request({ command: Command.read, length: 4096 })).errno).toBe(5);
  expect((await twig.read(MIB, 8192)).equals(image.subarray(MIB, MIB + 8192))).toBe(true);
  const failed = await host.run(['fetch', 'twig']);
  expect(failed).toMatchObject({ status: 1, stderr: expect.stringContaining('the source of this clone') });
  const logs = cluster.hosts.map(({ log }) => log).join('');
  expect(logs).toContain('cannot be reached');
  expect(logs + failed.stderr + (await host.cli('ls', '--json'))).not.toContain(key);
});

test('a version goes to S3, and is cloned from its web address, the store or a path; a tiered clone is restored', async (context) => {
  const { url, endpoint, bucket, client, env } = await s3Bucket(context);
  const { hosts, directory } = await startCluster(1, { env });
  const [host] = hosts;
  const image = await importSample(host, directory);
  // The command learns the endpoint from the host.
  const published = await host.run(['publish', 'base', `${url}/public/`], { env: { CLOUDFS_STORE_ENDPOINT: '' } });
  const printed = published.stdout.trim();
  expect(printed, published.stderr).toContain(`${url}/public/`);

  const web = printed.replace('s3:/', endpoint);
  expect((await host.run(['clone', web, '--replicas', '1'])).stderr).toContain('answered 403');
  const Statement = [
    { Effect: 'Allow', Principal: '*', Action: 's3:GetObject', Resource: `arn:aws:s3:::${bucket}/public/*` },
  ];
  await client.send(
    new PutBucketPolicyCommand({ Bucket: bucket, Policy: JSON.stringify({ Version: '2012-10-17', Statement }) }),
  );
  for (const source of [web, await host.cli('publish', 'base', join(directory, 'local'))]) {
    expect(await exports(host, await host.cli('clone', source, '--replicas', '1'), image)).toBe(true);
  }

  const tiered = await host.cli('clone', printed, '--replicas', '1', '--tier');
  const disk = await host.connect(tiered);
  await disk.write(
    MIB,
    image
      .fill(0, MIB, 2 * MIB)
      .fill(7, 2 * MIB, 2 * MIB + 9)
      .subarray(MIB, 2 * MIB + 9),
  );
  await disk.flush();
  await host.cli('tier', tiered, '--wait');
  const [other] = (await startCluster(1, { env })).hosts;
  expect(await exports(other, await other.cli('restore', tiered, '--replicas', '1'), image)).toBe(true);
});

test('clone takes its key out of the process list', async () => {
  const { hosts, directory } = await startCluster(1);
  const server = await webServer(directory);
  server.intercept = () => true;
  const key = 'ab'.repeat(32);
  const { child } = new Program([...CLOUDFS, 'clone', `${server.url}/a#${key}`], { env: hosts[0].commandEnv });
  await waitFor(() => server.requests > 0);
  expect((await readFile(`/proc/${child.pid}/cmdline`, 'utf8')).replaceAll('\0', '')).toBe('cloudfs clone');
});

test('a guest kernel mounts a lazy clone, having fetched a small part of it', GUEST_LIMIT, async (context) => {
  needsGuest(context);
  needs(context, 'mkfs.ext4', 'e2fsprogs');
  const { hosts, directory } = await startCluster(3);
  const [host] = hosts;
  const [tree, image, share] = ['tree', 'ext4.img', 'share'].map((name) => join(directory, name));
  await Promise.all([mkdir(tree), mkdir(share)]);
  for (let count = 0; count < 64; count++) await writeFile(join(tree, `ballast${count}`), randomBytes(MIB));
  await writeFile(join(tree, 'greeting'), 'published\n');
  await output(['mkfs.ext4', '-q', '-d', tree, image, '256M']);
  await host.cli('import', image, '--name', 'base', '--replicas', '1');
  const printed = await host.cli('publish', 'base', join(directory, 'site'));
  const server = await webServer(join(directory, 'site'));
  await host.cli('clone', `${server.url}/${basename(printed)}`, '--name', 'vm');

  const guest = bootGuest(
    share,
    `nbd-client $HOST ${host.nbdPort} /dev/nbd0 -N vm
    mount /dev/nbd0 /mnt
    cat /mnt/greeting
    pause mounted
    echo written >> /mnt/greeting
    rm /mnt/ballast1*
    sync
    fstrim /mnt
    umount /mnt`,
  );
  await guest.reaches('mounted');
  await context.annotate(`Mounted after ${server.sentBytes} bytes in ${server.requests} requests`);
  expect(server.sentBytes).toBeLessThan(2 * MIB);
  await guest.resume('mounted');
  expect(await guest.succeeds()).toContain('published');

  const copy = join(directory, 'copy.img');
  await host.cli('export', 'vm', copy);
  await output(['e2fsck', '-fn', copy]);
  expect(await output(['debugfs', '-R', 'cat greeting', copy])).toBe('published\nwritten');
  await output(['debugfs', '-R', `dump ballast63 ${copy}.63`, copy]);
  expect((await readFile(`${copy}.63`)).equals(await readFile(join(tree, 'ballast63')))).toBe(true);
});
