import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { WebSite } from '../../../node/services/publish/web.ts';
import { waitFor } from '../helpers/wait.ts';
import { MOCK_ENV } from './mock-s3.ts';
import { open } from './stores.ts';
import { serve } from './web-server.ts';

const [KIB, MIB] = [2 ** 10, 2 ** 20];
const ONE_TRY = { timeoutMs: 600, backOffMs: 1, tries: 1 };

/** An S3 store, an Azure one and a web site, all on one server. Its pauses are the slow link. */
async function clientsOf(listener, patience = ONE_TRY, bandwidth?) {
  // The SDKs take longer to load than these requests may be silent.
  await Promise.all([import('../../../node/platform/store/s3.ts'), import('../../../node/platform/store/azure.ts')]);
  const { url: endpoint } = await serve(listener);
  const stores = ['s3://bucket', 'azure://bucket'].map((url) =>
    open({ url, endpoint, env: MOCK_ENV, bandwidth }, patience),
  );
  const site = new WebSite(new URL(`${endpoint}/`), patience);
  onTestFinished(() => site.close());
  return { stores, readers: [...stores, site] };
}

const stored = (request, response) => response.writeHead(request.headers['x-ms-version'] ? 201 : 200).end();

async function trickle(response, bytes, pieces) {
  response.writeHead(200, { 'content-length': bytes.length, etag: 'a' });
  for (let at = 0; at < pieces; at++) await sleep(100, response.write(bytes.subarray(at, at + 1)));
}

test.runIf(process.platform === 'linux')('a put goes on while the kernel is still sending it', async () => {
  const { stores } = await clientsOf(async (request, response) => {
    for await (const piece of request) await sleep((piece.length / MIB) * 1500);
    stored(request, response);
  });
  await Promise.all(stores.map((store) => store.put('a', Buffer.alloc(2 * MIB))));
});

test('a put that a proxy swallows, and passes on slowly, does not start over for ever', async () => {
  const listener = (request, response) => request.resume().on('end', () => setTimeout(stored, 400, request, response));
  const { stores } = await clientsOf(listener, { timeoutMs: 100, backOffMs: 1, tries: 6 });
  const succeeds = (store) =>
    store
      .put('a', Buffer.alloc(MIB))
      .then(() => true)
      .catch(() => false);
  await Promise.all(stores.map((store) => waitFor(() => succeeds(store))));
});

test('a get goes on while bytes come, and a later request may wait behind it', async () => {
  const bytes = randomBytes(15);
  const [large, arrivals] = [[], new EventTarget()];
  const { readers } = await clientsOf(async ({ url }, response) => {
    if (url.includes('large')) {
      if (large.push(trickle(response, bytes, bytes.length)) === 3) arrivals.dispatchEvent(new Event('all'));
      await large.at(-1);
      return response.end();
    }
    await Promise.all(large);
    response.writeHead(200, { 'content-length': 1, etag: 'a' }).end('s');
  });
  const gets = Promise.all(readers.map((reader) => reader.get('large')));
  await once(arrivals, 'all');
  const small = Promise.all(readers.map(async (reader) => `${await reader.get('small')}`));
  expect(await Promise.all([gets, small])).toEqual([Array(3).fill(bytes), ['s', 's', 's']]);
});

test('a request is given up when nothing moves: before the answer, within it, and within a put', async () => {
  const listener = ({ url }, response) => url.includes('begun') && trickle(response, randomBytes(99), 1);
  const { stores, readers } = await clientsOf(listener, { ...ONE_TRY, timeoutMs: 100 });
  const calls = [
    ...readers.flatMap((reader) => [reader.get('silent'), reader.get('begun')]),
    ...stores.map((store) => store.put('unread', Buffer.alloc(16 * MIB))),
  ];
  const failure = { code: 'unavailable', message: expect.stringContaining('no answer in') };
  await Promise.all(calls.map((call) => expect(call).rejects.toMatchObject(failure)));
});

test('puts share the bandwidth, and a small one does not wait for large ones', async () => {
  const [bandwidth, startedAt] = [256 * KIB, performance.now()];
  let received = 0;
  const listener = (request, response) =>
    request.on('data', ({ length }) => (received += length)).on('end', () => stored(request, response));
  const { stores } = await clientsOf(listener, ONE_TRY, bandwidth);
  const stop = new AbortController();
  const large = stores.flatMap((store) =>
    ['a', 'b', 'c', 'd'].map((name) => store.put(name, Buffer.alloc(16 * MIB), stop.signal).catch(String)),
  );
  await waitFor(() => received > 64 * KIB);
  await Promise.all(stores.map((store) => store.put('manifest', Buffer.alloc(8 * KIB))));
  // A slow machine only makes this easier to meet.
  expect(received).toBeLessThan(stores.length * bandwidth * ((performance.now() - startedAt) / 1000 + 0.1));
  stop.abort();
  expect(await Promise.all(large)).toEqual(Array(8).fill(expect.stringContaining('called off')));
});
