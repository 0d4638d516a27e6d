import { randomBytes } from 'node:crypto';
import { truncate, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { needs, Program, run, startCluster, temporaryDirectory, waitFor } from '../helpers/cluster.ts';
import { evictSegments, mountExt4, needsMounts } from '../helpers/mounts.ts';

const MIB = 2 ** 20;

async function filledDisk(host, replicas: number, bytes: number) {
  const { disk } = await host.api('newdisk', { replicas, size: bytes });
  const content = randomBytes(bytes);
  const client = await host.connect(disk);
  await client.write(0, content);
  await client.flush();
  return { disk, content, client };
}

test("a client that stops reading gets its own bytes later, whatever others' replies came between", async () => {
  const [host] = (await startCluster(1)).hosts;
  const [slow, quick] = [await filledDisk(host, 1, 8 * MIB), await filledDisk(host, 1, 8 * MIB)];
  const ranges = Array.from({ length: 120 }, (_, index) => [index * 12_288, [4096, 65_536, 307_200, MIB][index % 4]]);
  const check = async ({ client, content }, [offset, length]) =>
    expect((await client.read(offset, length)).equals(content.subarray(offset, offset + length))).toBe(true);
  slow.client.socket.pause();
  const waiting = [];
  for (const range of ranges) {
    waiting.push(check(slow, range));
    await check(quick, range);
  }
  slow.client.socket.resume();
  await Promise.all(waiting);
});

test("reads that a host's own disk does not answer hold up no other disk, and no heartbeat", async (context) => {
  needsMounts(context);
  needs(context, 'qemu-nbd', 'qemu-utils');
  const scratch = await temporaryDirectory();
  const [image, socket] = [join(scratch, 'image'), join(scratch, 'socket')];
  await writeFile(image, '').then(() => truncate(image, 512 * MIB));
  new Program(['qemu-nbd', '--persistent', '--format=raw', `--socket=${socket}`, image]);
  const uri = `nbd+unix:///?socket=${socket}`;
  await waitFor(async () => (await run(['nbdinfo', '--size', uri])).status === 0);
  const { directory, bridge } = await mountExt4(uri);
  const [host] = (await startCluster([{ data: join(directory, 'data') }, {}])).hosts;
  // With two replicas a read needs a lease, and so heartbeats both ways.
  const [cold, warm] = [await filledDisk(host, 2, 16 * MIB), await filledDisk(host, 2, MIB)];
  for (const { disk, client } of [cold, warm]) {
    await host.api('info', { disk });
    await waitFor(async () => (await client.read(0, 4096), (await host.node('primary', { disk })).primary === host.id));
    await host.api('gc', { disk });
  }
  await warm.client.read(0, MIB);
  await evictSegments(host.data, cold.disk);

  bridge.signal('SIGSTOP');
  let answered = 0;
  const offsets = Array.from({ length: 32 }, (_, index) => (index * MIB) / 2);
  const stuck = offsets.map((offset) => cold.client.read(offset, 4096).finally(() => answered++));
  try {
    for (const twoLeasesOn = Date.now() + 1500; Date.now() < twoLeasesOn;) {
      expect((await warm.client.read(0, MIB)).equals(warm.content)).toBe(true);
    }
    expect(answered).toBe(0);
  } finally {
    bridge.signal('SIGCONT');
  }
  expect(await Promise.all(stuck)).toEqual(offsets.map((offset) => cold.content.subarray(offset, offset + 4096)));
});
