import { expect, test, vi } from 'vitest';
import { systemError } from '../../disk.ts';
import { SMALL_LIMITS } from '../../machine.ts';
import { story } from '../../story.ts';
import { tier, tieredStory, trim } from '../services/tier/helpers.ts';

const BLOCK = 4096;
const SIZE = SMALL_LIMITS.bandBlocks * BLOCK;
const options = { hosts: 1, policy: { historyKeepMs: 0 } };

const sortedOn = (machine) => machine.disk.filePaths().filter((path) => path.endsWith('.sorted'));

/** Writes the band backwards, which parts all neighbours, and lets the history go. */
async function scatter(cluster, machine, disk) {
  const content = cluster.bytes(SIZE);
  const device = await cluster.open(machine, disk);
  for (let at = SIZE - BLOCK; at >= 0; at -= BLOCK) await device.write(at, content.subarray(at, at + BLOCK));
  await device.flush();
  await device.close();
  await cluster.change(disk, { kind: 'expire' });
  return content;
}

test('a sorted pack that a killed node had just named outlasts a power cut, once its segments are gone', () =>
  story(options, async (cluster, a) => {
    const disk = await cluster.create([a], SIZE);
    const content = await scatter(cluster, a, disk);
    a.disk.onOperation = () => sortedOn(a).length > 0 && a.kill();
    await expect(a.ask('collect', { disk })).rejects.toThrow();
    a.disk.onOperation = () => {};
    await a.start();
    await a.ask('collect', { disk });
    expect(a.disk.fileBytes()).toBeLessThan(1.5 * SIZE);

    // Of what is unsynced, the first two changes are lost: those that made the pack and named it.
    let changes = 0;
    a.disk.random = { pick: () => 1, chance: () => ++changes > 2 };
    a.cutPower();
    a.disk.random = cluster.random;
    await a.start();
    expect(await cluster.readAll(a, disk)).toEqual(content);
  }));

test('a dead sorted pack that could not be deleted does not take the place of a later one', () =>
  story(options, async (cluster, a) => {
    const disk = await cluster.create([a], SIZE);
    for (let round = 0; round < 2; round++) {
      await scatter(cluster, a, disk);
      await a.ask('collect', { disk });
    }
    const [dead] = sortedOn(a);
    await cluster.write(a, disk, 0, cluster.bytes(SIZE));
    await cluster.change(disk, { kind: 'expire' });
    const { files } = a.node.host.platform;
    const { remove } = files;
    vi.spyOn(files, 'remove').mockImplementation((path) =>
      path === dead ? Promise.reject(systemError('EIO', path)) : remove(path),
    );
    await expect(a.ask('collect', { disk })).rejects.toThrow('EIO');

    const content = await scatter(cluster, a, disk);
    await a.ask('collect', { disk });
    expect(sortedOn(a)).toHaveLength(2);
    a.kill();
    await a.start();
    expect(await cluster.readAll(a, disk)).toEqual(content);
  }));

test('an idle disk that is tiered gives up its sorted packs, though its last segment is too short to end', () =>
  tieredStory(options, async (cluster, a) => {
    const disk = await cluster.create([a], SIZE);
    const content = await scatter(cluster, a, disk);
    await trim(cluster, a, disk, content, 0, BLOCK);
    await cluster.change(disk, { kind: 'expire' });
    await a.ask('collect', { disk });
    expect(sortedOn(a)).toHaveLength(1);
    await tier(cluster, disk);
    await cluster.until(() => sortedOn(a).length === 0);
    expect(await cluster.readAll(a, disk)).toEqual(content);
  }));

test('a pack whose name could not be synced displaces no later pack at start-up', () =>
  story(options, async (cluster, a) => {
    const { segmentBytes } = SMALL_LIMITS;
    const content = cluster.bytes(5 * segmentBytes);
    const disk = await cluster.create([a], content.length);
    for (let at = 0; at < content.length; at += segmentBytes)
      await cluster.write(a, disk, at, content.subarray(at, at + segmentBytes));
    const { storage, volume } = a.node.replicas.get(disk);
    const { segments } = storage;
    const spansNow = () => a.call(() => segments.spans(0, volume.state.end));
    const pack = async (start, end) => {
      const { addresses } = volume.map.find(0, content.length / BLOCK);
      const blocks = addresses.flatMap((address, block) => (address >= start && address < end ? [block] : []));
      const bytes = blocks.map((block) => content.subarray(block * BLOCK, (block + 1) * BLOCK));
      await a.call(() =>
        segments.rewrite(
          { start, end },
          Float64Array.from(blocks, (block) => addresses[block]),
          bytes,
        ),
      );
    };
    const [first, second] = await spansNow();
    vi.spyOn(a.node.host.platform.files, 'syncDirectory').mockRejectedValueOnce(systemError('EIO', 'sync'));
    await expect(pack(first.start, second.end)).rejects.toThrow('EIO');
    const [, next, last] = await spansNow();
    await pack(next.start, last.end);
    await a.call(() => segments.load());
    expect(await cluster.readAll(a, disk)).toEqual(content);
  }));
