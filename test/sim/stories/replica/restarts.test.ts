import { expect, test } from 'vitest';
import { story } from '../../story.ts';

const SIZE = 16 * 1024;

async function loseAllUnsynced(machine) {
  const { disk } = machine;
  const { random } = disk;
  disk.random = { chance: () => false, pick: () => 0 };
  machine.cutPower();
  disk.random = random;
  await machine.start();
}

function recordsOn({ node }) {
  return node.replicas.all().map(({ disk, record: { fields } }) => [disk, fields.condition, fields.term]);
}

/** Kills the node at each drive operation of `job` in turn. What the next process finds must outlast a power cut. */
async function expectFindingsToLast(machine, job) {
  const { disk } = machine;
  for (let fatal = 1, hasEnded = false; !hasEnded; fatal++) {
    let operations = 0;
    disk.onOperation = () => ++operations === fatal && machine.kill();
    await job().catch((error) => expect(machine.node, error.message).toBeUndefined());
    disk.onOperation = () => {};
    hasEnded = operations < fatal;
    machine.kill();
    await machine.start();
    const found = recordsOn(machine);
    await loseAllUnsynced(machine);
    expect(recordsOn(machine), `killed at operation ${fatal}`).toEqual(found);
  }
}

test('a replica that a killed node had begun to make outlasts a power cut', () =>
  story({ hosts: 1 }, (cluster, a) =>
    expectFindingsToLast(a, async () => {
      const { disk } = await a.ask('plan', { kind: 'disk', size: SIZE, parent: null });
      await a.ask('intake', { disk, as: 'member', parent: null });
    }),
  ));

test('a term that a killed node had begun to save outlasts a power cut', () =>
  story({ hosts: 2 }, async (cluster, a, b) => {
    const disk = await cluster.create([a, b], SIZE);
    b.kill();
    await expectFindingsToLast(a, () =>
      a.call(({ replicas }) => {
        const { record } = replicas.get(disk);
        return record.save({ term: record.fields.term + 1 });
      }),
    );
  }));

test('the tombstone of a replica whose directory was deleted outlasts a power cut', () =>
  story({ hosts: 1 }, async (cluster, a) => {
    cluster.doom(a);
    const disk = await cluster.create([a], SIZE);
    const { platform, directory } = a.node.replicas.get(disk).storage;
    await a.call(async () => {
      for (const name of await platform.files.list(directory)) await platform.files.remove(`${directory}/${name}`);
      await platform.files.syncDirectory(directory);
      await platform.files.remove(directory);
      await platform.files.syncDirectory('/disks');
    });
    await a.ask('bury', { disk });
    await loseAllUnsynced(a);
    expect(a.node.replicas.get(disk)?.condition).toBe('removed');
  }));

test('blocks that a killed node had staged outlast a power cut just after their image is adopted', () =>
  story({ hosts: 2, policy: { historyKeepMs: 0 } }, async (cluster, a, b) => {
    const disk = await cluster.create([a], SIZE);
    const content = cluster.bytes(SIZE);
    await cluster.write(a, disk, 0, content);
    await a.ask('collect', { disk });
    await cluster.until(() => a.node.replicas.get(disk).storage.floor > SIZE);
    const fetch = async () => {
      const { after } = await b.ask('intake', { disk, as: 'copy', parent: null });
      await cluster.ingest(b, await cluster.stream(a, { since: disk, after, mode: 'image' }));
    };
    for (let fatal = 1, isAdopted = false; !isAdopted; fatal++) {
      b.wipe();
      await b.start();
      const isAdopting = () => !!b.node?.replicas.get(disk)?.storage.manifest.adoption;
      let operations = 0;
      b.disk.onOperation = () => ((isAdopted ||= isAdopting()) || ++operations === fatal) && b.kill();
      await expect(fetch()).rejects.toThrow();
      b.disk.onOperation = () => isAdopting() && b.kill();
      await b.start();
      await fetch().catch((error) => expect(b.node, error.message).toBeUndefined());
      b.disk.onOperation = () => {};
      await loseAllUnsynced(b);
      await fetch();
      expect(await cluster.readAll(b, disk, await b.ask('point', { disk })), `operation ${fatal}`).toEqual(content);
    }
  }));
