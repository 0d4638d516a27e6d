import { execFileSync } from 'node:child_process';
import { createHash, randomBytes } from 'node:crypto';
import { readdirSync, readFileSync, rmSync, statSync, mkdirSync, truncateSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { storeUrlSchema } from '../../../node/api/store-url.ts';
import { openDescriptor, openIndex, pathOf, sealFile, sha256 } from '../../../node/services/publish/format.ts';
import { Library } from '../../../node/services/publish/library.ts';
import { writeVersion } from '../../../node/services/publish/writer.ts';
import { temporaryDirectory } from '../helpers/processes.ts';
import { mockS3, refusal } from './mock-s3.ts';
import { webServer } from './web-server.ts';
import { newCache } from '../../unit/platform/store/caches.ts';

const [BLOCK, MIB] = [4096, 2 ** 20];
const SECRET = randomBytes(32);

function publish(path, pieces, { size = 2 ** 49, secret = SECRET, version = randomBytes(20).toString('hex') } = {}) {
  return writeVersion({ kind: 'file', url: `file://${path}`, path }, secret, { kind: 'disk', size, version }, pieces);
}

/** As a host that has cached nothing opens it. */
async function open(url, patience = { timeoutMs: 10_000, backOffMs: 1, tries: 3 }) {
  const library = new Library({ endpoint: null }, patience);
  onTestFinished(() => library.close());
  const image = library.open({ url }, (await newCache({ memoryBytes: 64 * MIB, diskBytes: 0 })).cache);
  const read = async (offset, length) => {
    const into = Buffer.alloc(length);
    return image.read(offset / BLOCK, into).then(() => into);
  };
  const has = async ({ offset, data }) => (await read(offset, data.length)).equals(data);
  return { library, image, read, has };
}

function filesOf(directory) {
  const paths = readdirSync(directory, { recursive: true }).map((name) => join(directory, name));
  return paths.filter((path) => statSync(path).isFile()).sort((a, b) => statSync(b).size - statSync(a).size);
}

async function published(options?, data = randomBytes(10 * MIB)) {
  const directory = await temporaryDirectory();
  const { reference } = await publish(directory, [{ offset: 0, data }]);
  const server = await webServer(directory, options);
  const part = (offset, length = BLOCK) => ({ offset, data: data.subarray(offset, offset + length) });
  return { directory, reference, server, data, part, url: `${server.url}/${reference}` };
}

test('files are named by their SHA-256 and show no content; a later version adds only what changed', async () => {
  const { directory, reference, data, part, server, url } = await published();
  for (const path of filesOf(directory)) {
    expect(basename(path, '.cloudfs')).toBe(createHash('sha256').update(readFileSync(path)).digest('hex'));
    expect(readFileSync(path).includes(data.subarray(0, 16))).toBe(false);
  }
  expect(statSync(join(directory, reference.split('#')[0])).size).toBeLessThan(600);

  const later = Buffer.from(data).fill(0, 0, 3 * BLOCK);
  const second = await publish(directory, [{ offset: 0, data: later }]);
  expect([second.addedBytes < 4.1 * MIB, second.reusedBytes > 6 * MIB]).toEqual([true, true]);
  expect(await (await open(`${server.url}/${second.reference}`)).has({ offset: 0, data: later })).toBe(true);
  expect(await (await open(url)).has(part(0, data.length))).toBe(true);

  const { library } = await open(url);
  const crossed = `${server.url}/${second.reference.split('#')[0]}#${reference.split('#')[1]}`;
  await expect(library.describe(crossed)).rejects.toThrow('is not that of');
  // Without the cluster's secret, a guess at the content cannot be checked against the files.
  expect((await publish(directory, [part(0, 4 * MIB)], { secret: randomBytes(32) })).reusedBytes).toBe(0);
});

test('scattered blocks share chunks, many chunks share indexes, and an empty version has neither', async () => {
  const directory = await temporaryDirectory();
  // More chunks than one index holds, of blocks that compress.
  const pieces = Array.from({ length: 70 * 256 }, (_, index) => ({
    offset: index * 2 ** 34 + 3 * BLOCK,
    data: Buffer.alloc(4 * BLOCK, `${index} `),
  }));
  const { image, has, read } = await open(`file://${directory}/${(await publish(directory, pieces)).reference}`);
  expect(filesOf(directory)).toHaveLength(70 + 3 + 1);
  for (const index of [0, 255, 256, 64 * 256, pieces.length - 1]) expect(await has(pieces[index])).toBe(true);
  expect((await read(0, 8 * BLOCK)).equals(Buffer.concat([Buffer.alloc(3 * BLOCK), pieces[0].data], 8 * BLOCK))).toBe(
    true,
  );
  const runs = [];
  for await (const { first, end } of image.dataRuns({ first: 4, end: 2 ** 37 })) runs.push([first, end]);
  expect([runs.length, runs[0], runs[1]]).toEqual([pieces.length, [4, 7], [2 ** 22 + 3, 2 ** 22 + 7]]);

  const empty = await publish(directory, [{ offset: 0, data: Buffer.alloc(5000) }], { size: 5000 });
  expect(await (await open(`file://${directory}/${empty.reference}`)).read(0, BLOCK)).toEqual(Buffer.alloc(BLOCK));
});

test('with ranges a small read fetches one frame; without, each chunk comes once', async () => {
  const ranged = await published();
  expect(await (await open(ranged.url)).has(ranged.part(5 * MIB))).toBe(true);
  expect(ranged.server.sentBytes).toBeLessThan(80_000);

  const { url, part, server } = await published({ ranges: false });
  const { has } = await open(url);
  const offsets = Array.from({ length: 20 }, (_, index) => ((index * 7) % 20) * (MIB / 2));
  expect(await Promise.all(offsets.map((offset) => has(part(offset))))).not.toContain(false);
  expect(await has(part(0, 10 * MIB))).toBe(true);
  expect(server.requests).toBe(5);
});

test.each([true, false])('a changed, cut, swapped or missing file fails the read (ranges: %s)', async (ranges) => {
  const { directory, url, data, part } = await published({ ranges }, randomBytes(8 * MIB));
  const paths = filesOf(directory);
  for (const [index, path] of paths.entries()) {
    const good = readFileSync(path);
    const faults = [
      () => writeFileSync(path, Buffer.from(good).fill(~good.at(-99), good.length - 99, good.length - 98)),
      () => truncateSync(path, good.length - 1),
      () => writeFileSync(path, readFileSync(paths[index ^ 1])),
      () => rmSync(path),
    ];
    for (const fault of faults) {
      const { read, has } = await open(url);
      fault();
      await expect(read(0, data.length)).rejects.toMatchObject({ code: 'failed' });
      writeFileSync(path, good);
      await expect.poll(() => has(part(0, data.length))).toBe(true);
    }
  }
  truncateSync(paths[0], 1000);
  expect((await publish(directory, [{ offset: 0, data }])).addedBytes).toBeGreaterThan(4 * MIB);
});

test('publishing again writes anew each file that is missing, or differs anywhere', async () => {
  const directory = await temporaryDirectory();
  const [pieces, version] = [[{ offset: 0, data: randomBytes(100 * BLOCK) }], '1'.repeat(40)];
  const { reference } = await publish(directory, pieces, { version });
  for (const path of filesOf(directory)) {
    const good = readFileSync(path);
    const flipped = (at) => Buffer.from(good).fill(~good[at], at, at + 1);
    for (const bad of [flipped(0), flipped(good.length >> 1), Buffer.concat([good, good]), Buffer.alloc(0), null]) {
      if (bad) writeFileSync(path, bad);
      else rmSync(path);
      expect(await publish(directory, pieces, { version })).toMatchObject({ reference, addedBytes: good.length });
      expect(readFileSync(path).equals(good)).toBe(true);
    }
  }
});

test('nothing is published to a place that changes or drops what it is given, or is emptied meanwhile', async () => {
  const s3 = await mockS3();
  const place = { ...storeUrlSchema.parse(s3.url), endpoint: s3.endpoint };
  const about = { kind: 'disk', size: MIB, version: '1'.repeat(40) };
  const write = () => writeVersion(place, SECRET, about, [{ offset: 0, data: Buffer.alloc(BLOCK, 1) }]);
  const spoilers = [
    (objects, name) => objects.delete(name),
    (objects, name) => (objects.get(name)[20] ^= 1),
    // The chunk goes once its index has come.
    (objects) => objects.size === 2 && objects.delete([...objects.keys()][0]),
    (objects, name) => name.endsWith('.cloudfs') && objects.delete(name),
  ];
  for (const spoil of spoilers) {
    s3.objects.clear();
    s3.onPut = (name) => spoil(s3.objects, name);
    await expect(write()).rejects.toThrow('is not published');
    expect([...s3.objects.keys()].join()).not.toContain('.cloudfs');
  }
  s3.onPut = undefined;
  await write();
  s3.faults.push(refusal(403, 'InvalidObjectState'));
  expect((await write()).addedBytes).toBeGreaterThan(0);
});

test('a mirror that knows the key still cannot change a chunk or the descriptor', async () => {
  const { directory, reference, url } = await published({}, randomBytes(MIB));
  const [name, key] = reference.split('#');
  const descriptor = openDescriptor(readFileSync(join(directory, name)), name, key);
  const [chunk] = openIndex(readFileSync(join(directory, pathOf(descriptor.root.hash))), descriptor.root);
  writeFileSync(join(directory, pathOf(chunk.hash)), await sealFile(randomBytes(MIB), Buffer.from(chunk.key, 'hex')));
  await expect((await open(url)).read(0, BLOCK)).rejects.toThrow('fails its check');
  const forged = Buffer.from(JSON.stringify({ ...descriptor, root: null }));
  writeFileSync(join(directory, name), await sealFile(forged, Buffer.from(key, 'hex')));
  await expect((await open(url)).read(0, BLOCK)).rejects.toThrow('fails its check');
});

test('a descriptor that is a huge file or a FIFO is refused, and so are indexes without end', async () => {
  const directory = await temporaryDirectory();
  const urlOf = (name, key = SECRET) => `file://${directory}/${name}#${key.toString('hex')}`;
  const { library } = await open(urlOf('none'));
  writeFileSync(join(directory, 'huge'), '');
  truncateSync(join(directory, 'huge'), 2 ** 32);
  await expect(library.describe(urlOf('huge'))).rejects.toMatchObject({ code: 'damaged' });
  execFileSync('mkfifo', [join(directory, 'fifo')]);
  await expect(library.describe(urlOf('fifo'))).rejects.toMatchObject({ code: 'invalid' });

  let entries = [];
  for (let level = 0; level < 50; level++) {
    const file = await sealFile(Buffer.from(JSON.stringify(entries)), SECRET);
    const hash = sha256(file).toString('hex');
    mkdirSync(join(directory, dirname(pathOf(hash))), { recursive: true });
    writeFileSync(join(directory, pathOf(hash)), file);
    entries = [{ first: 0, end: 1, hash, key: SECRET.toString('hex') }];
  }
  const about = { kind: 'disk', size: BLOCK, version: '1'.repeat(40), nonce: '2'.repeat(64), root: entries[0] };
  const descriptor = Buffer.from(JSON.stringify(about));
  writeFileSync(join(directory, 'deep'), await sealFile(descriptor, sha256(descriptor)));
  await expect((await open(urlOf('deep', sha256(descriptor)))).read(0, BLOCK)).rejects.toThrow('nested too deeply');
});

test('redirects, signed queries and passwords work, and no error shows them or the key', async () => {
  const { reference, server, part } = await published({}, randomBytes(MIB));
  const [name, key] = reference.split('#');
  const authorization = `Basic ${btoa('user:hidden/word')}`;
  server.intercept = ({ url, headers }, response) => {
    if (!url.endsWith('?hidden=1') || headers.authorization !== authorization) return response.writeHead(403).end();
    return url.startsWith('/old/') && response.writeHead(302, { location: url.slice(4) }).end();
  };
  const { has, read } = await open(`${server.url.replace('//', '//user:hidden%2Fword@')}/old/${name}?hidden=1#${key}`);
  expect(await has(part(0))).toBe(true);
  server.stop();
  const { message } = await read(MIB / 2, BLOCK).catch((error) => error);
  expect(message).toContain('cannot be reached');
  expect(message).not.toMatch(new RegExp(`hidden|${key}`));
});

test('a source that breaks off is tried again, one that hangs is an error, and cached data serves meanwhile', async () => {
  const { url, server, part } = await published({}, randomBytes(4 * MIB));
  const { has } = await open(url, { timeoutMs: 500, backOffMs: 1, tries: 3 });
  server.intercept = (_, response) => {
    if (server.requests % 2 === 0) return false;
    response.writeHead(200, { 'content-length': 99 }).write('x', () => response.destroy());
    return true;
  };
  expect(await has(part(0))).toBe(true);
  server.intercept = () => true;
  await expect(has(part(2 * MIB))).rejects.toMatchObject({ code: 'failed' });
  expect(await has(part(BLOCK))).toBe(true);
  server.intercept = undefined;
  await expect.poll(() => has(part(2 * MIB))).toBe(true);
});
