import { randomBytes, randomInt } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { BASE_FORMAT, FORMAT } from '../../node/api/format.ts';
import { attachWithoutKernel, BLOCK } from './attach/helpers.ts';
import { expectContent, filledDisk, finished, healthy, MiB } from './cluster/disks.ts';
import { CLOUDFS, type Host, startCluster, waitFor } from './helpers/cluster.ts';
import { listing } from './helpers/listing.ts';
import type { NbdClient } from './helpers/nbd-client.ts';
import { releasedProgram } from './helpers/release.ts';

/** Leaves the hosts most of the processor. */
const LOAD_PAUSE_MS = 5;

/** Writes anywhere through one client, reads anywhere through the other, and keeps in `data` what the disk must hold. Any error ends it. */
function verifiedLoad([writer, reader]: NbdClient[], data: Buffer) {
  const anyBlock = () => randomInt(data.length / BLOCK) * BLOCK;
  let [turns, isRunning] = [0, true];
  const ended = (async () => {
    for (; isRunning; turns++, await sleep(LOAD_PAUSE_MS)) {
      const [block, written, read] = [randomBytes(BLOCK), anyBlock(), anyBlock()];
      await writer.write(written, block);
      block.copy(data, written);
      if (turns % 4 === 0) await writer.flush();
      expect((await reader.read(read, BLOCK)).equals(data.subarray(read, read + BLOCK)), `byte ${read}`).toBe(true);
    }
  })();
  ended.catch(() => undefined);
  return {
    async advances() {
      const before = turns;
      await Promise.race([ended, waitFor(() => turns > before + 8)]);
    },
    stop() {
      isRunning = false;
      return ended;
    },
  };
}

const formatsOf = (hosts: Host[]) =>
  Promise.all(hosts.map(async ({ data }) => JSON.parse(await readFile(join(data, 'host.json'), 'utf8')).format));

test('a cluster of the release is upgraded host by host under load, and changes format after the last', async (context) => {
  const released = await releasedProgram(context);
  // With no history, a rebuild has to send an image.
  const cluster = await startCluster(4, { program: released, env: { CLOUDFS_HISTORY_KEEP: '0s' } });
  const { hosts } = cluster;
  const { disk, data, holders, others } = await filledDisk(hosts, 'vm', { bytes: 4 * MiB });
  const [[a, b, c], [d]] = [holders, others];
  await a.api('snapshot', { disk, name: 'before' });
  const before = Buffer.from(data);
  // From two hosts, or the primary would move to that of the only client.
  const clients = await Promise.all([a, b].map(async (home) => (await attachWithoutKernel(home, disk)).client));
  const load = verifiedLoad(clients, data);

  const settled = async (via: Host) => {
    await load.advances();
    return cluster.host((await healthy(via, disk)).primary);
  };
  const run = async (host: Host, program: string[]) => {
    await host.stop();
    host.options.program = program;
    await host.start();
    await cluster.acquainted();
    await settled(host);
  };
  const lead = (host: Host) =>
    waitFor(async () => {
      const primary = await settled(host);
      if (primary !== host) await primary.node('change', { disk, change: { kind: 'transfer', host: host.id } });
      return primary === host;
    });
  /** Gives the successor. */
  const failOver = async (from: Host, via: Host) => {
    await lead(from);
    await from.kill();
    await load.advances();
    return cluster.host(await waitFor(async () => (await via.api('info', { disk })).primary ?? false));
  };
  const rebuild = async (primary: Host, from: Host, to: Host) => {
    await lead(primary);
    await primary.api('gc', { disk });
    const logged = to.log.length;
    await primary.api('move', { disk, from: from.id, host: to.id });
    await finished(primary, { disk });
    await waitFor(() => expect(to.log.slice(logged)).toContain(`(${primary.address})","msg":"Received an image`));
    await expectContent(to, 'vm@before', before);
    await settled(to);
  };

  // From the release to the new build: a rebuild, and then a failover.
  await run(d, CLOUDFS);
  await rebuild(a, c, d);
  await run(b, CLOUDFS);
  const successor = await failOver(a, d);
  expect([b, d]).toContain(successor);
  await run(a, released);

  // And the other way, after which the host that failed goes back to the release with its replica.
  const other = successor === b ? d : b;
  await rebuild(successor, other, c);
  expect([a, c]).toContain(await failOver(successor, a));
  await run(successor, released);
  await expectContent(successor, 'vm@before', before);

  await run(successor, CLOUDFS);
  await run(a, CLOUDFS);
  await waitFor(async () => {
    const known = await a.api('hosts', {});
    expect(known.filter(({ holdsFormatBack }) => holdsFormatBack)).toMatchObject([
      { id: c.id, format: BASE_FORMAT, readsFormat: BASE_FORMAT },
    ]);
  });
  expect(await a.cli('status')).toMatch(`held back: ${c.id.slice(0, 12)} (${c.address}) runs an earlier release`);
  expect(await formatsOf(hosts)).toEqual(hosts.map(() => BASE_FORMAT));

  await run(c, CLOUDFS);
  await waitFor(async () => expect(await formatsOf(hosts)).toEqual(hosts.map(() => FORMAT)));

  // A host of the release can still join, and take a replica from hosts that write the new format.
  const late = await cluster.newHost({ join: [a.address] });
  await late.start();
  await cluster.acquainted();
  await rebuild(a, successor, late);
  await load.stop();
  const scrubbed = await a.api('scrub', { disk });
  expect(scrubbed.map(({ result }) => result)).toMatchObject(Array(3).fill({ healed: 0, lost: 0 }));
  for (const host of [a, late]) await expectContent(host, disk, data);

  await a.stop();
  const files = await listing(a.data);
  a.options.program = released;
  const { status, stderr } = await a.spawn().ended;
  expect(stderr).toContain(`${a.data} has format version ${FORMAT}, and this CloudFS reads up to 1. Upgrade CloudFS.`);
  expect(status).toBe(1);
  expect(await listing(a.data)).toEqual(files);

  a.options.program = CLOUDFS;
  await a.start();
  await expectContent(a, 'vm@before', before);
  await expectContent(a, disk, data);
}, 240_000);
