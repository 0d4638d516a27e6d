import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { cp } from 'node:fs/promises';
import { describe, expect, test } from 'vitest';
import { formatAddress } from '../../../node/api/address.ts';
import { openIdentity } from '../../../node/host/identity.ts';
import { dial } from '../../../node/host/link/dial.ts';
import { refuseCopy } from '../../../node/host/link/duplicates.ts';
import { credentialsOf } from '../../../node/host/link/link.ts';
import { MAX_STRANGERS } from '../../../node/host/link/listener.ts';
import { MAGIC, preamble, record } from '../../../node/host/link/wire.ts';
import { closed, freeAddress, KEY, rawSocket, relay, scratch, serveTcp, startHost } from '../../unit/host/hosts.ts';

const http = { purpose: 'http' };
const futurePreamble = Buffer.concat([MAGIC, Buffer.from([0, 99])]);
const replace = (chunk, from, to) => Buffer.from(chunk.toString('latin1').replace(from, to), 'latin1');

describe('the handshake', () => {
  test.each([
    ['auto', 'auto', false],
    ['never', 'never', false],
    ['always', 'auto', true],
    ['never', 'always', true],
  ])('on loopback, %s dialling %s encrypts: %s', async (ours, theirs, encrypted) => {
    const [a, b] = [await startHost({ encryption: ours }), await startHost({ encryption: theirs })];
    const wire = await relay(b.address);
    a.knows(b, wire.address);
    a.network.send(b.host, 'bulk', { text: 'private words' });
    await expect.poll(() => b.received).toMatchObject([{ from: a.host, header: { text: 'private words' } }]);
    const seen = Buffer.concat(wire.seen);
    expect(seen.includes('private words')).toBe(!encrypted);
    expect(seen.includes(KEY)).toBe(false);
  });

  test('a wrong key is told so, and logged once on both sides', async () => {
    const [a, b] = [await startHost({ key: 'the key of another cluster' }), await startHost()];
    for (let attempt = 0; attempt < 3; attempt++) {
      await expect(dial(b.address, a.credentials, http)).rejects.toThrow(/different cluster key.*CLOUDFS_KEY/);
    }
    expect(a.log).toEqual([expect.stringMatching(/different cluster key/)]);
    expect(b.log).toEqual([expect.stringMatching(/127.0.0.1.*different cluster key/)]);
  });

  test('another protocol version is told so, whichever side has it', async () => {
    const host = await startHost();
    const future = await serveTcp((socket) => socket.end(futurePreamble));
    await expect(dial(future.address, host.credentials, http)).rejects.toThrow(/version 99.*Upgrade CloudFS here/);
    const socket = rawSocket(host.address);
    socket.write(futurePreamble);
    expect(Buffer.concat(await socket.toArray())).toEqual(preamble());
    expect(host.log).toEqual([
      expect.stringMatching(/version 99/),
      expect.stringMatching(/Refused.*version 99.*Upgrade CloudFS here/),
    ]);
  });

  test('a swapped address is noticed', async () => {
    const [a, b] = [await startHost(), await startHost()];
    const host = 'ab'.repeat(20);
    await expect(dial(b.address, a.credentials, { ...http, host })).rejects.toThrow(`now host ${b.host}, not ${host}`);
  });

  test.each(['up', 'down'])('an opening changed on the way %s fails the proofs', async (way) => {
    const [a, b] = [await startHost({ encryption: 'always' }), await startHost({ encryption: 'always' })];
    const wire = await relay(b.address, (chunk, at) =>
      at === way ? replace(chunk, /"nonce":".{64}"/, `"nonce":"${'0'.repeat(64)}"`) : chunk,
    );
    await expect(dial(wire.address, a.credentials, http)).rejects.toThrow(/different cluster key/);
  });

  test('a recorded handshake cannot be played again', async () => {
    const [a, b] = [await startHost(), await startHost()];
    const sent = { up: [], down: [] };
    const wire = await relay(b.address, (chunk, way) => (sent[way].push(chunk), chunk));
    (await dial(wire.address, a.credentials, http)).tcp.destroy();

    await closed(rawSocket(b.address).end(Buffer.concat(sent.up)));
    expect(b.log).toEqual([expect.stringMatching(/different cluster key/)]);
    const parrot = await serveTcp((socket) => socket.write(Buffer.concat(sent.down)));
    await expect(dial(parrot.address, a.credentials, http)).rejects.toThrow(/different cluster key/);
  });

  test('other servers, silence and closed ports each get their own error', async () => {
    const { credentials } = await startHost();
    const web = await serveTcp((socket) => socket.end('HTTP/1.1 400 Bad Request\r\n\r\n'));
    const silent = await serveTcp(() => {});
    await expect(dial(web.address, credentials, http)).rejects.toThrow(/not a CloudFS host/);
    await expect(dial(silent.address, credentials, { ...http, timeoutMs: 50 })).rejects.toThrow(/did not answer/);
    await expect(dial(await freeAddress(), credentials, http)).rejects.toThrow(/nothing listens there/);
  });
});

describe('the listener', () => {
  test('drops junk, and handshakes that never end', async () => {
    const [a, b] = [await startHost(), await startHost()];
    const junk = [
      Buffer.alloc(0),
      MAGIC.subarray(0, 3),
      Buffer.concat([MAGIC.subarray(0, 1), randomBytes(100_000)]),
      Buffer.concat([preamble(), Buffer.from([0xff, 0xff])]),
      Buffer.concat([preamble(), record({ purpose: 'bulk' })]),
      Buffer.alloc(100_000),
    ];
    await Promise.all(
      junk.map((bytes) => {
        const socket = rawSocket(b.address);
        socket.write(bytes);
        return closed(socket);
      }),
    );
    expect((await dial(b.address, a.credentials, http)).peer.host).toBe(b.host);
  });

  test('lets a peer in while idle strangers hold every place', async () => {
    const [a, b] = [await startHost(), await startHost()];
    const strangers = [];
    for (let count = 0; count < MAX_STRANGERS + 10; count++) {
      strangers.push(rawSocket(b.address).resume());
      await once(strangers.at(-1), 'connect');
    }
    expect((await dial(b.address, a.credentials, http)).peer.host).toBe(b.host);
    await expect.poll(() => strangers.filter((socket) => socket.destroyed).length).toBeGreaterThanOrEqual(11);
  });
});

describe('a copied directory', () => {
  async function copyOf(host) {
    const directory = await scratch();
    await cp(host.directory, directory, { recursive: true });
    const identity = await openIdentity({ directory, key: KEY, joining: false });
    const credentials = credentialsOf(identity, await freeAddress(), 'auto', host.credentials.logger);
    return { directory, credentials };
  }

  test('is refused beside its original, which is not, and may take over once that stops', async () => {
    const original = await startHost();
    const copy = await copyOf(original);
    await expect(refuseCopy(copy.directory, copy.credentials)).rejects.toThrow(`already runs at ${original.where}`);
    await refuseCopy(original.directory, original.credentials);
    await original.stop();
    await refuseCopy(copy.directory, copy.credentials);
  });

  test('is refused by a peer when the original has moved since', async () => {
    const [peer, before] = [await startHost(), await startHost()];
    before.knows(peer);
    await before.stop();
    const copy = await copyOf(before);
    const original = await startHost({ directory: before.directory });
    await refuseCopy(original.directory, original.credentials);

    await expect(refuseCopy(copy.directory, copy.credentials)).rejects.toThrow(`already runs at ${original.where}`);
    await expect(dial(peer.address, copy.credentials, { purpose: 'control' })).rejects.toThrow(/is a copy/);
    expect(peer.book.addressOf(original.host)).toBe(formatAddress(original.address));
  });
});
