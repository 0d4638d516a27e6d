import { cp, readdir, readFile, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, test } from 'vitest';
import { FORMAT } from '../../node/platform/format.ts';
import { type Expected, FIXTURES, settingsFor, sha256 } from '../fixtures/fixture.ts';
import { Cluster, type Host, needs, output, temporaryDirectory } from './helpers/cluster.ts';
import { store } from './tier/helpers.ts';

async function hashOf(host: Host, rev: string): Promise<string> {
  const client = await host.connect(rev);
  const { size } = await host.api('resolve', { rev });
  const pieces = [];
  for (let offset = 0; offset < size; offset += 2 ** 23)
    pieces.push(await client.read(offset, Math.min(2 ** 23, size - offset)));
  return sha256(Buffer.concat(pieces));
}

/** Checks a disk and its snapshots, as they are known on that host under `name`. */
async function expectWhole(host: Host, { revisions }: Expected, disk: string, name = disk): Promise<void> {
  for (const [rev, hash] of Object.entries(revisions).filter(([rev]) => rev.split('@')[0] === disk))
    expect(await hashOf(host, rev.replace(disk, name)), rev).toBe(hash);
}

test.for(Array.from({ length: FORMAT }, (_, index) => index + 1))(
  'what format version %i wrote still opens: a data directory, a store, a published version and a stream',
  async (format, context) => {
    needs(context, 'nfs-cat', 'libnfs-utils');
    const directory = await temporaryDirectory();
    await output(['tar', '-xzf', join(FIXTURES, `format-${format}.tar.gz`), '--no-same-owner', '-C', directory]);
    const expected: Expected = JSON.parse(await readFile(join(directory, 'expected.json'), 'utf8'));
    const cluster = new Cluster(directory, { env: settingsFor(directory, expected.password), files: true, join: [] });
    const [old, fresh] = [await cluster.newHost({ data: join(directory, 'data') }), await cluster.newHost()];
    await fresh.start();
    for (const disk of expected.stored) {
      await fresh.api('restore', { disk, replicas: 1 });
      await expectWhole(fresh, expected, disk);
    }
    const url = `${pathToFileURL(directory)}/site/${expected.published.reference}`;
    const { disk: clone } = await fresh.api('clone', { url, replicas: 1 });
    expect(await hashOf(fresh, clone)).toBe(expected.published.sha256);
    // Only now, since the old host expires its history at once, and collects in the store.
    await old.start();
    const body = await readFile(join(directory, 'stream'));
    expect((await fetch(`${fresh.url}/log`, { method: 'PUT', body })).status).toBe(200);
    await expectWhole(fresh, expected, expected.streamed, (await old.api('info', { disk: expected.streamed })).id);

    for (const [path, text] of Object.entries(expected.files)) {
      const file = `nfs://${old.hostname}/${path}?version=3&nfsport=${old.nfsPort}&mountport=${old.nfsPort}`;
      expect(await output(['nfs-cat', file]), path).toBe(text);
    }
    const disks = Object.keys(expected.revisions).filter((rev) => !rev.includes('@'));
    for (const disk of disks) {
      await expectWhole(old, expected, disk);
      const [client, data] = [await old.connect(disk), Buffer.from('written by a later release')];
      await client.write(100, data);
      await client.flush();
      expect(await client.read(100, data.length)).toEqual(data);
    }
    // Whatever is not blocks now has a twin, and no one of them is needed.
    for (const disk of expected.stored) await store(old, disk);
    const objects = (await readdir(join(directory, 'store'), { recursive: true })).map((name) =>
      join(directory, 'store', name),
    );
    const twins = objects.filter((name) => name.endsWith('.twin'));
    expect(twins.filter((name) => name.includes('/manifests/')).length).toBeGreaterThanOrEqual(expected.stored.length);
    const keys = objects.filter((name) => /keys\/\w+\.\w+$/.test(name));
    expect(keys).toHaveLength(2);
    await old.stop();
    const harmed = `${directory}/harmed`;
    await cp(join(directory, 'store'), harmed, { recursive: true });
    const firsts = [keys[0], ...twins.map((name) => name.slice(0, -5))].map((name) =>
      name.replace(join(directory, 'store'), harmed),
    );
    for (const name of firsts) if (/keys|manifests/.test(name)) await rm(name, { force: true });
    const prover = await cluster.newHost({ env: { CLOUDFS_STORE_URL: `file://${harmed}` } });
    await Promise.all([prover.start(), old.start()]);
    for (const { result } of await prover.api('verify', {})) expect(result.missing).toBeNull();

    const scrubs = await old.api('scrub', {});
    expect(scrubs.length).toBeGreaterThan(disks.length);
    for (const scrub of scrubs) expect(scrub).toMatchObject({ error: null, result: { healed: 0, lost: 0 } });
  },
);
