import { randomBytes } from 'node:crypto';
import { setImmediate as nextTurn } from 'node:timers/promises';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { dial } from '../../../node/host/link/dial.ts';
import { encodeFrame, FrameDecoder, HEARTBEAT } from '../../../node/platform/peer/frames.ts';
import { closed, relay, startHost } from '../../unit/host/hosts.ts';

const patiently = { timeout: 15_000 };
const bytesOf = (frame) => Buffer.concat([frame.start, ...frame.payload]);
const numbers = (host) => host.received.map(({ header }) => header.number);

/** Repeats a message until one arrives, as the layers above do. */
function reaches(from, to, number) {
  const attempt = () => (from.network.send(to.host, 'control', { number }), numbers(to));
  return expect.poll(attempt, patiently).toContain(number);
}

describe('frames', () => {
  test('survive any cutting of the stream', () => {
    const message = fc.tuple(fc.string({ unit: 'grapheme' }), fc.array(fc.uint8Array()), fc.boolean());
    fc.assert(
      fc.property(fc.array(message), fc.array(fc.integer({ min: 1, max: 60 }), { minLength: 1 }), (sent, cuts) => {
        const stream = Buffer.concat(
          sent
            .flatMap(([text, pieces, beat]) => [encodeFrame({ text }, pieces), ...(beat ? [HEARTBEAT] : [])])
            .map(bytesOf),
        );
        const got = [];
        const decoder = new FrameDecoder((header, payload) => got.push([header.text, payload]));
        for (let at = 0, cut = 0; at < stream.length; cut++) {
          expect(decoder.push(stream.subarray(at, (at += cuts[cut % cuts.length])))).toBe(true);
        }
        expect(got).toEqual(sent.map(([text, pieces]) => [text, Buffer.concat(pieces)]));
      }),
      { seed: 1, numRuns: 500 },
    );
  });

  test('within one chunk are not copied', () => {
    const chunk = bytesOf(encodeFrame({}, [Buffer.alloc(10_000)]));
    const payloads = [];
    new FrameDecoder((_, payload) => payloads.push(payload)).push(chunk);
    expect(payloads[0].buffer).toBe(chunk.buffer);
  });
});

describe.each(['never', 'always'])('the network with encryption %s', (encryption) => {
  const pair = async () => [await startHost({ encryption }), await startHost({ encryption })];

  test('delivers in order, and answers on the same connection', async () => {
    const [a, b] = await pair();
    const wire = await relay(b.address);
    a.knows(b, wire.address);
    const payloads = [0, 1, 4096, 70_000, 4 * 2 ** 20, 3].map((size) => randomBytes(size));
    payloads.forEach((bytes, number) => {
      a.network.send(b.host, 'bulk', { number }, [bytes.subarray(0, 2), bytes.subarray(2)]);
    });
    await expect.poll(() => numbers(b), patiently).toEqual([0, 1, 2, 3, 4, 5]);
    expect(b.received.every(({ payload }, index) => payload.equals(payloads[index]))).toBe(true);

    const chunksBefore = wire.seen.length;
    b.network.send(a.host, 'bulk', { number: 9 }, [payloads[3]]);
    await expect.poll(() => numbers(a), patiently).toEqual([9]);
    expect(Buffer.concat(wire.seen.slice(chunksBefore)).length).toBeGreaterThan(payloads[3].length);
  });

  test('loses nothing when both hosts dial at once', async () => {
    const [a, b] = await pair();
    a.knows(b);
    b.knows(a);
    const sent = Array.from({ length: 300 }, (_, number) => number);
    for (const number of sent) {
      a.network.send(b.host, 'control', { number });
      b.network.send(a.host, 'control', { number });
      await nextTurn();
    }
    for (const host of [a, b]) await expect.poll(() => numbers(host).sort((x, y) => x - y), patiently).toEqual(sent);
  });

  test('replaces a silent connection, and drops what grew stale meanwhile', async () => {
    const [a, b] = await pair();
    const wire = await relay(b.address);
    a.knows(b, wire.address);
    await reaches(a, b, 1);
    wire.cut = true;
    const dialsAgain = () => (a.network.send(b.host, 'control', { number: 2 }), wire.connections);
    await expect.poll(dialsAgain, patiently).toBe(2);
    wire.cut = false;
    await reaches(a, b, 3);
    expect(numbers(b)).not.toContain(2);
  });
});

test('heartbeats keep a quiet connection', async () => {
  const [a, b] = [await startHost(), await startHost()];
  const wire = await relay(b.address);
  a.knows(b, wire.address);
  await reaches(a, b, 1);
  await expect
    .poll(() => wire.seen.filter((chunk) => chunk.equals(HEARTBEAT.start)).length, patiently)
    .toBeGreaterThan(16);
  await reaches(a, b, 2);
  expect(wire.connections).toBe(1);
});

test('a queue drops what passes its bound, connected or not', async () => {
  const [a, b] = [await startHost(), await startHost()];
  a.knows(b);
  for (const last of [100, 101]) {
    for (let number = 0; number < 10; number++) a.network.send(b.host, 'control', { number }, [Buffer.alloc(300_000)]);
    await reaches(a, b, last);
  }
  expect(numbers(b).filter((number) => number < 100)).toEqual([0, 1, 2, 0, 1, 2]);
});

test('a malformed frame ends its connection and is not delivered', async () => {
  const [a, b] = [await startHost(), await startHost()];
  for (const bytes of [Buffer.alloc(8, 0xff), Buffer.from('\x01\0\0\0\0\0\0\0{')]) {
    const { socket } = await dial(b.address, a.credentials, { purpose: 'bulk' });
    socket.write(bytes);
    await closed(socket);
  }
  expect(b.received).toEqual([]);
  expect(b.log).toEqual([`Host ${a.host} sent a malformed message.`]);
});

test('addresses come from the replicator, follow a move, and outlast a restart without it', async () => {
  let b = await startHost();
  const a = await startHost({ locate: async () => [{ host: b.host, address: b.where }] });
  await reaches(a, b, 1);
  await b.stop();
  b = await startHost({ directory: b.directory });
  await reaches(a, b, 2);
  await a.stop();
  await reaches(await startHost({ directory: a.directory, locate: () => Promise.reject(new Error('down')) }), b, 3);
});
