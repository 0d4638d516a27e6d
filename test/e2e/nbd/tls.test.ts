import { randomBytes } from 'node:crypto';
import { appendFile, chmod, copyFile, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { pino } from 'pino';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Command, Magic, Option, OptionError } from '../../../node/frontends/nbd/protocol.ts';
import { MAX_NBD_STRANGERS, NbdServer } from '../../../node/frontends/nbd/server.ts';
import { STRANGER_MS } from '../../../node/frontends/listeners/server.ts';
import { makeCertificates, makeKeys, qemuIo } from '../access/credentials.ts';
import { counted, NbdClient, pack } from '../helpers/nbd-client.ts';
import { needs } from '../helpers/needs.ts';
import { reservePorts } from '../helpers/ports.ts';
import { output, run } from '../helpers/processes.ts';
import { DISK_BYTES, MIB, startServer } from '../../unit/frontends/nbd/memory-server.ts';

/** Loopback is not trusted, so every client is a stranger unless `allow` says otherwise. */
async function serve(files, allow = []) {
  const { exports, disk, directory } = await startServer();
  const log = [];
  const server = new NbdServer(exports, pino({}, { write: (line) => log.push(line) }), allow, false, files);
  const where = { host: '127.0.0.1', port: await reservePorts() };
  await server.listen(where, false);
  onTestFinished(() => server.close());
  const dial = async (localAddress?: string) => {
    const client = await NbdClient.dial({ ...where, localAddress });
    onTestFinished(() => client.destroy());
    return client;
  };
  const open = async (options) => {
    const client = await (await dial()).startTls(options);
    await client.go('disk');
    return client;
  };
  return { where, disk, directory, log, dial, open, address: `127.0.0.1:${where.port}` };
}

const withKey = ({ name, psk }) => ({ pskCallback: () => ({ identity: name, psk }), rejectUnauthorized: false });

async function withCertificate({ certFile, keyFile }) {
  return { cert: await readFile(certFile), key: await readFile(keyFile), rejectUnauthorized: false };
}

async function serveBoth(context) {
  const [certificates, keys] = [await makeCertificates(context), await makeKeys()];
  const files = { certificate: certificates.server, clientCaFile: certificates.caFile, pskFile: keys.file };
  return { ...(await serve(files)), certificates, keys };
}

describe('real clients', () => {
  test('qemu and libnbd get in with a key or a certificate, on one port', async (context) => {
    needs(context, 'qemu-io', 'qemu-utils');
    needs(context, 'nbdcopy', 'libnbd-bin');
    const { where, address, directory, certificates, keys } = await serveBoth(context);
    const [source, copy] = [join(directory, 'source'), join(directory, 'copy')];
    const image = Buffer.alloc(DISK_BYTES);
    randomBytes(9 * MIB).copy(image, MIB);
    await writeFile(source, image);
    await output(['nbdcopy', '--flush', source, `nbds://alice@${address}/disk?tls-psk-file=${keys.file}`]);

    await output(qemuIo(`tls-creds-psk,dir=${keys.directory},username=alice`, where, 'disk', 'write -P 7 3 5000'));
    await output(qemuIo(`tls-creds-x509,dir=${certificates.directory}`, where, 'disk', 'read -P 7 3 5000'));

    await output(['nbdcopy', `nbds://${address}/disk?tls-certificates=${certificates.directory}`, copy]);
    expect((await readFile(copy)).equals(image.fill(7, 3, 5003))).toBe(true);
  });

  test('keys need no certificate, and a wrong key, a wrong name or no TLS gets nothing', async (context) => {
    needs(context, 'qemu-io', 'qemu-utils');
    needs(context, 'nbdinfo', 'libnbd-bin');
    const keys = await makeKeys();
    const { where, address, disk, log } = await serve({ pskFile: keys.file });
    const size = ({ name, file }) => run(['nbdinfo', '--size', `nbds://${name}@${address}/disk?tls-psk-file=${file}`]);
    for (const wrong of [await makeKeys('alice'), await makeKeys('bob')]) {
      expect(await size(wrong)).toMatchObject({ status: 1, stdout: '' });
      const object = `tls-creds-psk,dir=${wrong.directory},username=${wrong.name}`;
      expect((await run(qemuIo(object, where, 'disk', 'write 0 512'))).status).toBe(1);
    }
    const plain = await run(['qemu-io', '-f', 'raw', '-c', 'write 0 512', `nbd://${address}/disk`]);
    expect(plain).toMatchObject({ status: 1, stderr: expect.stringContaining('Or use TLS') });
    expect(disk.calls).toEqual([]);
    expect(log.join()).toMatch(/TLS failed with an NBD client/);
    expect(await size(keys)).toMatchObject({ status: 0, stdout: `${DISK_BYTES}\n`, stderr: '' });
  });
});

describe.each(['TLSv1.2', 'TLSv1.3'])('with %s', (maxVersion) => {
  const ciphers = 'TLS_AES_128_GCM_SHA256:ECDHE-PSK-CHACHA20-POLY1305:ECDHE+AESGCM';

  test('only a key or a client certificate from the authority admits', async (context) => {
    const { open, certificates, keys, disk } = await serveBoth(context);
    const foreign = await makeCertificates(context);
    for (const options of [
      { rejectUnauthorized: false },
      await withCertificate(foreign.client),
      await withCertificate(certificates.server),
      withKey({ name: 'bob', psk: keys.psk }),
      withKey({ name: 'alice', psk: randomBytes(32) }),
    ]) {
      await expect(open({ ...options, maxVersion, ciphers })).rejects.toThrow();
    }
    expect(disk.devices.size).toBe(0);
    await open({ ...withKey(keys), maxVersion, ciphers });
    await open({ ...(await withCertificate(certificates.client)), maxVersion });
    expect(disk.devices.size).toBe(2);
  });

  test('an earlier session does not pass for a key', async (context) => {
    const { dial, open } = await serveBoth(context);
    const first = await (await dial()).startTls({ maxVersion, rejectUnauthorized: false });
    // The session's ticket comes before this answer.
    await first.option(Option.list);
    const session = first.socket.getSession();
    await expect(open({ session, maxVersion, rejectUnauthorized: false })).rejects.toThrow('does not serve NBD');
  });
});

test('a certificate alone encrypts, and admits only those on the allow list', async (context) => {
  const certificates = await makeCertificates(context);
  const options = await withCertificate(certificates.client);
  const files = { certificate: certificates.server };
  await expect((await serve(files)).open(options)).rejects.toThrow(/nbd.allow setting.$/);
  expect((await (await serve(files, ['127.0.0.1'])).open(options)).size).toBe(DISK_BYTES);
});

describe('STARTTLS', () => {
  const option = (number: number, data = Buffer.alloc(0)) => pack([8, Magic.option], [4, number], counted(data));

  test('with anything sent behind it closes the connection, and none of that is obeyed', async () => {
    const { dial, disk } = await serve({ pskFile: (await makeKeys()).file });
    for (const extra of [option(Option.go, pack(counted('disk'), [2, 0])), Buffer.of(0)]) {
      const client = await dial();
      client.socket.write(Buffer.concat([option(Option.startTls), extra]));
      await expect(client.receive(1)).rejects.toThrow('connection closed');
    }
    expect(disk.devices.size).toBe(0);
  });

  test('followed by plain bytes in place of a handshake closes the connection', async () => {
    const { dial, disk } = await serve({ pskFile: (await makeKeys()).file }, ['127.0.0.1']);
    const client = await dial();
    await client.option(Option.startTls);
    client.sendOption(Option.go, pack(counted('disk'), [2, 0]));
    await client.closed;
    expect(disk.devices.size).toBe(0);
  });

  test('forgets what was agreed before it, and cannot be repeated', async () => {
    const keys = await makeKeys();
    const plain = await (await serve({ pskFile: keys.file }, ['127.0.0.1'])).dial();
    await plain.option(Option.structuredReply);
    const client = await plain.startTls(withKey(keys));
    const select = pack(counted('disk'), [4, 1], counted('base:allocation'));
    expect(await client.option(Option.setMetaContext, select)).toMatchObject([{ type: OptionError.invalid }]);
    expect(await client.option(Option.startTls)).toMatchObject([{ type: OptionError.invalid }]);
  });

  test('is all that a stranger may do', async () => {
    const client = await (await serve({ pskFile: (await makeKeys()).file })).dial();
    for (const number of [Option.list, Option.info, Option.go, Option.structuredReply, Option.setMetaContext]) {
      expect(await client.option(number)).toMatchObject([{ type: OptionError.tlsRequired }]);
    }
    client.sendOption(Option.exportName, pack('disk'));
    await expect(client.receive(1)).rejects.toThrow('connection closed');
  });
});

test('writes of every size stay intact through pauses, and those before DISC are answered', async () => {
  const keys = await makeKeys();
  const { open, disk } = await serve({ pskFile: keys.file });
  const client = await open(withKey(keys));
  const image = randomBytes(24 * MIB);
  const sizes = [1, 4096, 16_356, 16_384, 70_001, 512, 28, 150_000];
  const release = disk.hold();
  const writes = [];
  for (let offset = 0; offset < image.length;) {
    const data = image.subarray(offset, offset + sizes[writes.length % sizes.length]);
    writes.push(client.write(offset, data));
    offset += data.length;
  }
  // The server has stopped reading here, with more to come.
  await expect.poll(() => disk.calls.length).toBe(512);
  release();
  await Promise.all([...writes, client.disconnect()]);

  const reader = await open(withKey(keys));
  const parts = await Promise.all(Array.from({ length: 24 }, (_, index) => reader.read(index * MIB, MIB)));
  expect(Buffer.concat(parts).equals(image)).toBe(true);

  disk.hold();
  void reader.request({ command: Command.flush });
  reader.destroy();
  await expect.poll(() => disk.devices.size).toBe(0);
});

test('strangers are cut off in time and in number, while a holder of a key gets in and stays', async () => {
  const keys = await makeKeys();
  const { dial } = await serve({ pskFile: keys.file });
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
  const holder = await dial();
  const flood = [];
  while (flood.length < MAX_NBD_STRANGERS) flood.push(await dial('127.0.0.2'));
  await flood[0].closed;
  const client = await holder.startTls(withKey(keys));
  await client.go('disk');
  await flood[1].option(Option.startTls);
  vi.advanceTimersByTime(STRANGER_MS);
  await Promise.all(flood.map(({ closed }) => closed));
  expect(await client.read(0, 1)).toEqual(Buffer.of(0));
});

describe('the files', () => {
  test('are read anew for each client, and admit nobody while they are wrong', async (context) => {
    const { open, dial, keys, certificates, log } = await serveBoth(context);
    const bob = await makeKeys('bob');
    await copyFile(bob.file, keys.file);
    await expect(open(withKey(keys))).rejects.toThrow();
    await open(withKey(bob));

    const renewed = await makeCertificates(context);
    for (const file of ['certFile', 'keyFile']) await copyFile(renewed.server[file], certificates.server[file]);
    await (await dial()).startTls({ ca: await readFile(renewed.caFile), host: '127.0.0.1' });

    await appendFile(keys.file, 'carol:hunter2\n');
    await expect(open(withKey(bob))).rejects.toThrow('cannot use its TLS files');
    expect(log.join()).toMatch(/Line 2 of .* is not a key/);
    expect(log.join()).not.toContain('hunter2');
  });

  test('stop the start if they are open to others, or are not what they should be', async (context) => {
    const [{ server, client, caFile }, keys] = [await makeCertificates(context), await makeKeys()];
    await expect(serve({ certificate: { ...server, keyFile: client.keyFile } })).rejects.toThrow(
      'not a certificate and',
    );
    await expect(serve({ certificate: server, clientCaFile: keys.file })).rejects.toThrow('no PEM certificate');
    await expect(serve({ pskFile: `${keys.file}x` })).rejects.toThrow(/Cannot read .* Check nbd.psk_file/);
    await writeFile(keys.file, 'alice:00112233\n');
    await expect(serve({ pskFile: keys.file })).rejects.toThrow('32 to 512 hex digits');
    await Promise.all([chmod(keys.file, 0o640), chmod(server.keyFile, 0o604)]);
    await expect(serve({ pskFile: keys.file })).rejects.toThrow('open to other users (mode 640)');
    await expect(serve({ certificate: server, clientCaFile: caFile })).rejects.toThrow('(mode 604)');
  });
});
