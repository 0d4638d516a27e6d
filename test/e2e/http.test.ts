import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { cp, mkdir, readFile, writeFile } from 'node:fs/promises';
import { connect } from 'node:net';
import { join } from 'node:path';
import { beforeEach, describe, expect, test } from 'vitest';
import { FORMAT } from '../../node/api/format.ts';
import { needs, output, Program, run, skipUnless, startCluster, waitFor } from './helpers/cluster.ts';
import { listing } from './helpers/listing.ts';
import { curl, CURL, pipe } from './helpers/curl.ts';

const MiB = 2 ** 20;
const UNKNOWN = 'ab'.repeat(20);

beforeEach((context) => needs(context, 'curl', 'curl'));

async function newDisk(host, replicas = 1, size = 64 * MiB) {
  return (await host.api('newdisk', { replicas, size, name: 'vm' })).disk;
}

function put(host, offset, data, ...args) {
  const range = `Content-Range: bytes ${offset}-${offset + data.length - 1}/*`;
  return curl(['-L', '-T', '-', '-H', range, ...args, `${host.url}/blocks?vm`], data);
}

/** Gives the version that the write made. */
async function write(host, offset, data) {
  const answer = await put(host, offset, data);
  expect(answer, answer.text).toMatchObject({ exit: 0, status: 204 });
  return JSON.parse(answer.headers.etag);
}

async function expectBytes(host, rev, offset, data) {
  const answer = await curl(['-L', '-r', `${offset}-${offset + data.length - 1}`, `${host.url}/blocks?${rev}`]);
  expect(answer.status, answer.text.slice(0, 300)).toBe(206);
  expect(answer.body.equals(data)).toBe(true);
}

/** Every file with its size and time of change. */
async function expectRefusal(host, command, message, expectedStatus = 1) {
  const { status, stderr } = await host.spawn(command).ended;
  expect(stderr).toMatch(message);
  expect(status).toBe(expectedStatus);
}

/** A namespace that lasts as long as the test. Gives the prefix that runs a command in it. */
async function namespace(context, flag, setUp) {
  skipUnless(context, (await run(['unshare', flag, 'true'])).status === 0, 'Making namespaces needs root.');
  const holder = new Program(['unshare', flag, 'sh', '-ec', `${setUp}; echo ready; exec sleep 300`]);
  await holder.printed('ready');
  return ['nsenter', flag, '-t', `${holder.child.pid}`];
}

describe('/blocks', () => {
  test('reads and writes through any host, at the primary', async () => {
    const cluster = await startCluster(4);
    const disk = await newDisk(cluster.hosts[0], 3);
    const { hosts, primary: primaryId } = await cluster.hosts[0].api('resolve', { rev: disk, wake: true });
    const primary = cluster.host(primaryId);
    const outsider = cluster.hosts.find(({ id }) => !hosts.some(({ host }) => host === id));
    expect((await curl([`${primary.url}/heads`])).text).toBe(`${disk}:${disk}\n`);
    expect(await curl([`${outsider.url}/heads`])).toMatchObject({ status: 200, text: '' });

    for (const url of [outsider.url, outsider.replicatorUrl, primary.replicatorUrl]) {
      expect((await curl([`${url}/health`])).status).toBe(200);
      const { status, headers } = await curl([`${url}/blocks?${disk}`]);
      expect([status, headers.location]).toEqual([307, `${primary.url}/blocks?${disk}`]);
    }
    expect((await curl([`${outsider.replicatorUrl}/id`])).text.trim()).toBe(outsider.id);
    expect(JSON.parse((await curl([`${outsider.replicatorUrl}/peers`])).text)).toHaveLength(4);

    const data = randomBytes(3 * MiB + 5);
    const version = await write(outsider, 1001, data);
    await expectBytes(outsider, disk.toUpperCase(), 1001, data);
    for (const { host } of hosts) await waitFor(async () => (await cluster.host(host).heads())[disk] === version);

    await write(primary, 1001, randomBytes(100));
    await expectBytes(outsider, `vm@${version}`, 1001, data);
    expect((await curl(['-T', '-', `${outsider.url}/blocks?vm@${version}`], data)).status).toBe(403);

    const last = randomBytes(5000);
    await write(outsider, 7, last);
    await Promise.all(cluster.hosts.map((host) => host.kill()));
    await cluster.start();
    await expectBytes(outsider, 'vm', 7, last);
  });

  test('follows HTTP for ranges and tags, and a bad PUT changes nothing', async () => {
    const [host] = (await startCluster(1)).hosts;
    const size = 64 * MiB + 3;
    // No command makes such a size any more, but older disks have them.
    const disk = await newDisk(host);
    await host.node('change', { disk, change: { kind: 'resize', size } });
    const url = `${host.url}/blocks?vm`;
    const version = await write(host, size - 4, Buffer.from('tail'));
    const etag = `"${version}"`;

    expect(await curl(['-I', url])).toMatchObject({ status: 200, headers: { etag, 'content-length': `${size}` } });
    for (const range of ['-4', `${size - 4}-`, `${size - 4}-${size + 99}`]) {
      const headers = { etag, 'content-range': `bytes ${size - 4}-${size - 1}/${size}` };
      expect(await curl(['-r', range, url])).toMatchObject({ status: 206, headers, text: 'tail' });
    }
    for (const range of [`${size}-`, '5-4', '-0', '0-1,4-5', 'x']) {
      const headers = { 'content-range': `bytes */${size}` };
      expect(await curl(['-H', `Range: bytes=${range}`, url])).toMatchObject({ status: 416, headers });
    }
    const { extents } = JSON.parse((await curl(['-r', `${MiB}-`, `${url}&extents`])).text);
    const bytesIn = (hole) => extents.reduce((sum, extent) => sum + (extent.hole === hole ? extent.length : 0), 0);
    expect([bytesIn(true), bytesIn(false)]).toEqual([63 * MiB - 4096, 4096 + 3]);
    expect((await curl(['-H', `If-None-Match: ${etag}`, url])).status).toBe(304);
    expect((await curl(['-H', `If-Match: "${disk}"`, url])).status).toBe(412);
    expect((await curl(['-I', '-r', '0-1', '-H', `If-Range: "${disk}"`, url])).status).toBe(200);
    expect((await curl([`${host.url}/blocks?nothing`])).status).toBe(404);
    for (const query of ['', '?', '?%zz', '?vm&more'])
      expect((await curl([`${host.url}/blocks${query}`])).status).toBe(400);

    const ten = Buffer.alloc(10, 1);
    for (const [range, status] of [
      ['', 400],
      ['bytes 0-8/*', 400],
      ['bytes 0-10/*', 400],
      ['bytes 9-0/*', 400],
      ['bytes 0-9/10', 416],
      [`bytes ${size - 9}-${size}/*`, 416],
      [`bytes 0-${32 * MiB}/*`, 413],
    ]) {
      for (const upload of [
        ['-T', '-'],
        ['-X', 'PUT', '--data-binary', '@-'],
      ]) {
        expect((await curl([...upload, '-H', `Content-Range: ${range}`, url], ten)).status, range).toBe(status);
      }
    }
    expect((await put(host, 0, ten, '-H', `If-Match: ${etag}`)).status).toBe(400);
    const cutShort = connect(host.port, host.hostname).on('error', () => {});
    cutShort.end(
      'PUT /blocks?vm HTTP/1.1\r\nHost: localhost\r\nContent-Range: bytes 0-9/*\r\nContent-Length: 10\r\n\r\n12345',
    );
    await once(cutShort.resume(), 'close');
    expect(await host.heads()).toEqual({ [disk]: version });

    // The download stalls on its unread body while the end of the disk is written again.
    const download = await fetch(url);
    await write(host, size - 4, Buffer.from('late'));
    const bytes = Buffer.from(await download.arrayBuffer());
    expect([download.headers.get('etag'), bytes.length, `${bytes.subarray(-4)}`]).toEqual([etag, size, 'tail']);
    await waitFor(async () => (await host.node('status', {})).attached.length === 0);
  });

  test('is served from local replicas while the replicator is down', async () => {
    const cluster = await startCluster(2, { separate: true });
    const disk = await newDisk(cluster.hosts[0], 2);
    const data = randomBytes(5000);
    const version = await write(cluster.hosts[0], 0, data);
    await Promise.all(cluster.hosts.map((host) => host.kill()));
    await Promise.all(cluster.hosts.map((host) => host.start('node')));

    for (const host of cluster.hosts) await expectBytes(host, disk, 0, data);
    for (const rev of ['vm', disk.slice(0, 8), version, `vm@${version}`])
      await expectBytes(cluster.hosts[0], rev, 0, data);
    const client = await cluster.hosts[0].connect('vm');
    expect(await client.read(0, 5000)).toEqual(data);
    client.destroy();
    const unknown = await curl([`${cluster.hosts[0].url}/blocks?other`]);
    expect(unknown).toMatchObject({ status: 503, text: expect.stringContaining('replicator is down') });
  });
});

describe('/stream and /log', () => {
  async function twoClusters() {
    const [source, other] = await Promise.all([startCluster(1), startCluster(1)]);
    const [from, to] = [source.hosts[0], other.hosts[0]];
    return { from, to, disk: await newDisk(from) };
  }

  test('copy a disk to another cluster, bring it up to date, and follow', async () => {
    const { from, to, disk } = await twoClusters();
    const data = randomBytes(5 * MiB);
    const first = await write(from, 0, data);
    const copy = (query) => pipe(`${from.url}/stream?${query}`, `${to.url}/log`);
    expect(await copy(disk).ended).toMatchObject({ status: 0, stdout: `${disk}:${first}\n` });
    await expectBytes(to, disk, 0, data);
    expect((await put(to, 0, Buffer.from('no'))).status).toBe(403);

    const second = await write(from, 10, data.fill(2, 10, 20).subarray(10, 20));
    expect((await curl([`${from.url}/stream?${first}`])).body.length).toBeLessThan(MiB);
    expect(await copy(first).ended).toMatchObject({ status: 0, stdout: `${disk}:${second}\n` });
    await expectBytes(to, disk, 0, data);

    const following = copy(`${second}&follow`);
    for (const fill of [3, 4]) {
      const version = await write(from, 0, data.fill(fill, 0, 5000).subarray(0, 5000));
      await waitFor(async () => (await to.heads())[disk] === version);
    }
    const watcher = new Program([...CURL, '-N', `${from.url}/stream?${second}&follow`]);
    await watcher.printed('CloudFS stream');
    await from.stop();
    expect((await watcher.ended).status).not.toBe(0);
    expect(await following.ended).toMatchObject({ status: 22, stdout: expect.stringContaining('truncated') });
    await expectBytes(to, disk, 0, data);
  });

  test('refuse what is truncated, damaged or out of place, and change nothing', async () => {
    const { from, to, disk } = await twoClusters();
    const fetchStream = async (since) => (await curl([`${from.url}/stream?${since}`])).body;
    const send = (host, bytes, ...args) => curl(['-T', '-', ...args, `${host.url}/log`], bytes);
    const first = await write(from, 0, randomBytes(2 * MiB));
    const whole = await fetchStream(disk);
    const second = await write(from, 0, randomBytes(8 * MiB));
    const delta = await fetchStream(first);
    await write(from, 0, randomBytes(8 * MiB));
    const later = await fetchStream(second);

    async function expectSpoiledRefused(stream, heads) {
      const flipped = Buffer.from(stream);
      flipped[stream.length >> 1] ^= 1;
      const cuts = [0, 20, stream.length >> 1, stream.length - 1].map((end) => stream.subarray(0, end));
      for (const bytes of [...cuts, flipped, randomBytes(8 * MiB)]) {
        expect(await send(to, bytes)).toMatchObject({ status: 400, text: expect.stringContaining('stream') });
        expect(await to.heads()).toEqual(heads);
      }
    }
    await expectSpoiledRefused(whole, {});
    expect((await send(to, delta)).status).toBe(409);
    expect((await send(from, whole)).status).toBe(409);
    expect((await send(to, whole, '-H', 'Content-Type: application/json')).status).toBe(200);
    await expectSpoiledRefused(delta, { [disk]: first });
    expect((await send(to, later)).status).toBe(409);
    expect((await send(to, delta, '-H', 'Content-Type: not a type')).text).toBe(`${disk}:${second}\n`);

    expect((await curl([`${from.url}/stream?${UNKNOWN}`])).status).toBe(404);
    expect((await curl(['--http1.0', `${from.url}/stream?${disk}`])).status).toBe(400);
    for (const query of ['', 'vm', `${disk}&folow`, `${disk}&after=-1`, `${disk}&follow&image`]) {
      expect((await curl([`${from.url}/stream?${query}`])).status).toBe(400);
    }
    expect((await curl(['-T', '-', `${to.url}/log?replica`], whole)).status).toBe(403);
    expect((await curl(['-X', 'POST', `${to.url}/node/status`])).status).toBe(403);
  });
});

describe('a host', () => {
  test('shrugs off junk on every port, and tells a wrong or missing key so', async () => {
    const cluster = await startCluster(1);
    const [host] = cluster.hosts;
    const junk = [
      randomBytes(100_000),
      Buffer.from('\x89CloudFS\0\x01\0\x02{}', 'latin1'),
      'GET /%zz HTTP/9\r\n\r\n',
      '',
    ];
    for (const port of [host.port, host.port + 1, host.nbdPort]) {
      for (const bytes of junk) {
        const socket = connect(port, host.hostname).on('error', () => {});
        await new Promise((resolve) => socket.end(bytes).resume().once('close', resolve));
      }
    }
    expect((await curl(['--json', '{"size":', `${host.replicatorUrl}/api/newdisk`])).status).toBe(400);
    expect((await curl([`${host.url}/nothing`])).status).toBe(404);
    expect((await curl(['-H', 'Origin: http://page.example', `${host.url}/blocks?vm`])).status).toBe(403);

    const env = { CLOUDFS_KEY: 'the key of another cluster' };
    expect(await host.run(['ls'], { env })).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('different cluster key'),
    });
    await expectRefusal(await cluster.newHost({ env }), 'up', /different cluster key/);
    await expectRefusal(await cluster.newHost({ env: { CLOUDFS_KEY: undefined } }), 'up', /needs the cluster key/, 2);
    expect(host.log).toMatch(/Refused a link.*different cluster key/);
    expect(host.log).not.toMatch(/Starting it again|"level":"error"/);
    expect(await host.api('hosts', {})).toHaveLength(1);
  });

  test('refuses a second process, a running copy and a newer format, but may move', async () => {
    const cluster = await startCluster(2);
    const [, host] = cluster.hosts;
    await newDisk(host, 2);
    const data = randomBytes(5000);
    await write(host, 0, data);
    await host.stop();
    const copy = await cluster.newHost();
    await cp(host.data, copy.data, { recursive: true });
    const untouched = await listing(copy.data);
    await host.start();

    const second = await cluster.newHost({ data: host.data });
    for (const role of ['node', 'replicator']) {
      await expectRefusal(second, role, new RegExp(`Another ${role} is using`));
      await expectRefusal(copy, role, new RegExp(`already runs at ${host.address}.*empty --data`));
    }
    expect(await listing(copy.data)).toEqual(untouched);

    await host.stop();
    await second.start();
    await expectBytes(second, 'vm', 0, data);
    await expectRefusal(copy, 'up', new RegExp(`already runs at ${second.address}`));

    const hostFile = join(copy.data, 'host.json');
    await writeFile(hostFile, (await readFile(hostFile, 'utf8')).replace(/"format":\d+/, `"format":${FORMAT + 1}`));
    const newer = await listing(copy.data);
    await expectRefusal(copy, 'up', new RegExp(`format version ${FORMAT + 1}.*Upgrade`));
    expect(await listing(copy.data)).toEqual(newer);
  });

  test('trusts plain HTTP only from loopback, and a command with the key from anywhere', async (context) => {
    needs(context, 'ip', 'iproute2');
    const listen = '192.0.2.1';
    const prefix = await namespace(context, '-n', `ip link set lo up; ip address add ${listen}/32 dev lo`);
    const [host] = (await startCluster(1, { prefix, listen })).hosts;
    const disk = await host.cli('newdisk', '1');
    const statusOf = (url) => output([...prefix, ...CURL, '-o', '/dev/null', '-w', '%{http_code}', url]);

    for (const url of [`${host.url}/heads`, `${host.url}/health`, `${host.replicatorUrl}/health`]) {
      expect(await statusOf(url)).toBe('200');
    }
    for (const url of [`${host.url}/stream?${disk}`, `${host.replicatorUrl}/id`]) {
      expect([await statusOf(url), await statusOf(url.replace(listen, '127.0.0.1'))]).toEqual(['401', '200']);
    }
    const keyless = await host.run(['ls'], { env: { CLOUDFS_KEY: undefined } });
    expect(keyless).toMatchObject({ status: 1, stderr: expect.stringContaining('CLOUDFS_KEY') });
  });

  test('starts at a new address, and reads, on a completely full file system', async (context) => {
    const cluster = await startCluster(0);
    const mount = join(cluster.directory, 'small');
    await mkdir(mount);
    const prefix = await namespace(context, '-m', `mount -t tmpfs -o size=64m tmpfs "${mount}"`);
    const options = { prefix, data: join(mount, 'data'), join: [] };
    const before = await cluster.newHost(options);
    await before.start();
    await newDisk(before);
    const data = randomBytes(MiB);
    await write(before, 0, data);
    await before.kill();
    expect((await run([...prefix, 'cp', '/dev/zero', join(mount, 'filler')])).stderr).toContain('No space');

    const after = await cluster.newHost(options);
    await after.start();
    await expectBytes(after, 'vm', 0, data);
    expect((await put(after, 0, data)).status).toBe(507);
  });
});
