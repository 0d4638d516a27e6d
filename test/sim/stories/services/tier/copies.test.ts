import { expect, test } from 'vitest';
import { orderOf, TWIN, withoutTwin } from '../../../../../node/services/tier/names.ts';
import { Machine } from '../../../machine.ts';
import { evicted, fill, logOf, restore, SIZE, storedDisk, tier, tieredStory } from './helpers.ts';

const NO_HISTORY = { policy: { historyKeepMs: 0 } };

/** A cluster of its own, on the same store. A VM's clone has the very same files, and cannot tell that it is one. */
function copyOf(cluster, original, hasSameFiles) {
  const other = Object.assign(Object.create(cluster), { network: undefined });
  const copy = Object.assign(new Machine(other, 7), { id: original.id, disk: original.disk.copy(hasSameFiles) });
  other.machines = [copy];
  return { other, copy };
}

async function overwrite(cluster, disk) {
  const content = await fill(cluster, cluster.machines[0], disk, Buffer.alloc(SIZE));
  await tier(cluster, disk);
  await cluster.scheduler.sleep(12_000);
  return content;
}

async function expectHistories(cluster, disk, contents) {
  const found = [];
  for (const { history } of await cluster.machines[0].ask('stored')) {
    const { machine, read } = await restore(cluster, disk, undefined, { history: history?.token });
    found.push(await read());
    machine.kill();
  }
  for (const content of contents) expect(found.some((each) => each.equals(content))).toBe(true);
}

test.each([false, true].flatMap((same) => [1, 2, 3].map((seed) => [same, seed])))(
  'a host and its copy that write at once each keep their own data (same files: %s, seed %i)',
  (hasSameFiles, seed) =>
    tieredStory({ ...NO_HISTORY, hosts: 1, seed }, async (cluster, a) => {
      const { disk } = await storedDisk(cluster, [a]);
      await evicted(cluster);
      a.kill();
      const { other, copy } = copyOf(cluster, a, hasSameFiles);
      const written = new Set(cluster.store.names());
      cluster.store.onChange = (kind, name) => {
        if (kind !== 'put' || !/^(disks|manifests)/.test(name)) return;
        if (written.has(name)) cluster.scheduler.fail(new Error(`${name} was overwritten.`));
        written.add(name);
      };
      await Promise.all([a.start(), copy.start()]);
      const contents = await Promise.all([overwrite(cluster, disk), overwrite(other, disk)]);
      await evicted(cluster, [a, copy]);
      expect([await cluster.readAll(a, disk), await other.readAll(copy, disk)]).toEqual(contents);
      await expectHistories(cluster, disk, contents);
    }),
);

test.each([false, true])('an outdated copy that collects and removes harms nothing (same files: %s)', (hasSameFiles) =>
  tieredStory({ ...NO_HISTORY, hosts: 1 }, async (cluster, a) => {
    const { disk, content } = await storedDisk(cluster, [a]);
    const { other, copy } = copyOf(cluster, a, hasSameFiles);
    await fill(cluster, a, disk, content, { to: SIZE / 2 });
    await tier(cluster, disk);
    await evicted(cluster);
    a.kill();
    await copy.start();
    if (hasSameFiles) await copy.ask('bury', { disk });
    else await overwrite(other, disk).then(() => other.change(disk, { kind: 'remove' }));
    await cluster.scheduler.sleep(30_000);
    await a.start();
    expect(await cluster.readAll(a, disk)).toEqual(content);
    expect(await a.ask('stored')).toHaveLength(1);
  }),
);

test('a drill on one host of three, with force, leaves an idle original whole', () =>
  tieredStory(NO_HISTORY, async (cluster, a) => {
    const { disk, content } = await storedDisk(cluster, cluster.machines);
    await evicted(cluster);
    await cluster.scheduler.sleep(10_000);
    const { other, copy } = copyOf(cluster, a, false);
    await copy.start();
    await copy.ask('force', { disk });
    await overwrite(other, disk);
    await expect(restore(cluster, disk)).rejects.toThrow(/Give --history/);
    await fill(cluster, a, disk, content, { to: SIZE / 8 });
    await tier(cluster, disk);
    expect(await (await restore(cluster, disk)).read()).toEqual(content);
    await expect(copy.ask('forgetIncarnations', { disk })).rejects.toThrow(/Another cluster/);
    await other.change(disk, { kind: 'remove' });
    await cluster.scheduler.sleep(30_000);
    expect(await cluster.readAll(a, disk)).toEqual(content);
    expect((await logOf(a, disk)).tier.forked).toBe(false);
  }));

test('a directory that was moved shares what it had stored, and can let the old prefix go', () =>
  tieredStory({ ...NO_HISTORY, hosts: 1 }, async (cluster, a) => {
    const { disk } = await storedDisk(cluster, [a]);
    await evicted(cluster);
    a.kill();
    a.disk = a.disk.copy(false);
    await a.start();
    await tier(cluster, disk);
    expect(cluster.store.bytes()).toBeLessThan(1.2 * SIZE);
    const content = await overwrite(cluster, disk);
    await cluster.primary(disk);
    expect(await a.ask('forgetIncarnations', { disk })).toEqual({ count: 1 });
    expect(cluster.store.bytes()).toBeLessThan(1.2 * SIZE);
    expect(await (await restore(cluster, disk)).read()).toEqual(content);
  }));

test('one host of three that is put back from a backup moves nothing in the store', () =>
  tieredStory({}, async (cluster, a) => {
    const { disk } = await storedDisk(cluster, cluster.machines);
    a.kill();
    a.disk = a.disk.copy(false);
    await a.start();
    await cluster.until(() => cluster.change(disk, { kind: 'transfer', host: a.id }).catch(() => false));
    await overwrite(cluster, disk);
    expect((await logOf(a, disk)).tier.forked).toBe(false);
  }));

test('an original that is forced and removed leaves what its copy has stored', () =>
  tieredStory({ ...NO_HISTORY, hosts: 1 }, async (cluster, a) => {
    const { disk } = await storedDisk(cluster, [a]);
    const { other, copy } = copyOf(cluster, a, false);
    await copy.start();
    const content = await overwrite(other, disk);
    await evicted(cluster, [copy]);
    await a.ask('force', { disk });
    await cluster.change(disk, { kind: 'remove' });
    await cluster.scheduler.sleep(30_000);
    expect(await other.readAll(copy, disk)).toEqual(content);
  }));

test('a rival that shows between a commit and its claim does not cost the manifest that the log names', () =>
  tieredStory({ ...NO_HISTORY, hosts: 1 }, async (cluster, a) => {
    const { disk } = await storedDisk(cluster, [a]);
    await cluster.scheduler.sleep(10_000);
    const { store } = cluster;
    let logged;
    store.onChange = (kind, name) => {
      if (logged || kind !== 'put' || !/^manifests.*twin$/.test(name)) return;
      logged = withoutTwin(name);
      store.objects.set(logged.replace(/[^/]+$/, orderOf(99, 0, 'f'.repeat(16))), store.objects.get(name));
    };
    await a.ask('collect', { disk }).catch(() => undefined);
    await cluster.until(async () => (await logOf(a, disk)).tier.forked);
    expect(store.names(logged)).toEqual([logged, logged + TWIN]);
  }));
