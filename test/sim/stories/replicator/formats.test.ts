import { expect, test } from 'vitest';
import { BASE_FORMAT, FORMAT } from '../../../../node/api/format.ts';
import { story } from '../../story.ts';

const REPAIR_AFTER_MS = 30_000;
/** Several rounds of greetings. */
const A_WHILE_MS = 15_000;

const formatsOf = (...machines) => machines.map(({ disk }) => disk.format);
const raised = (cluster, machines, limitMs?) =>
  cluster.until(() => formatsOf(...machines).every((format) => format === FORMAT), limitMs);

async function holdUps({ replicator }) {
  const hosts = await replicator.command('hosts');
  return Object.fromEntries(
    hosts.flatMap(({ id, holdsFormatBack }) => (holdsFormatBack ? [[id, holdsFormatBack]] : [])),
  );
}

/** Three hosts, of which the last has not been upgraded. */
const midUpgrade = (tell) =>
  story({ firstFormat: BASE_FORMAT }, async (cluster, a, b, old) => {
    old.seemsOld = true;
    await cluster.startReplicators(REPAIR_AFTER_MS);
    await cluster.scheduler.sleep(A_WHILE_MS);
    expect(formatsOf(a, b, old)).toEqual([1, 1, 1]);
    await tell(cluster, a, b, old);
  });

test.for([1, 2, 3, 4, 5])('new hosts have the new format within two seconds (seed %i)', (seed) =>
  story({ hosts: 5, seed, firstFormat: BASE_FORMAT }, async (cluster, ...machines) => {
    await Promise.all([cluster.startReplicators(), raised(cluster, machines, 2000)]);
  }),
);

test('one old node holds the format back, which is shown and is no problem', () =>
  midUpgrade(async (cluster, a, b, old) => {
    expect(await holdUps(a)).toEqual({ [old.id]: 'runs an earlier release' });
    expect(await a.replicator.command('status')).toMatchObject({ healthy: true, problems: [] });
    old.seemsOld = false;
    await raised(cluster, [a, b, old]);
    b.cutPower();
    expect(await holdUps(a)).toEqual({});
  }));

test('a host that has just gone back is not taken at its earlier word', () =>
  midUpgrade(async (cluster, a, b, old) => {
    await a.replicator.command('drain', { host: old.id });
    b.seemsOld = true;
    await cluster.scheduler.sleep(A_WHILE_MS);
    expect(formatsOf(a, b)).toEqual([1, 1]);
  }));

test('a host that is down holds the format back until it counts as gone', () =>
  midUpgrade(async (cluster, a, b, old) => {
    old.cutPower();
    await cluster.scheduler.sleep(A_WHILE_MS);
    expect(formatsOf(a, b)).toEqual([1, 1]);
    expect(await holdUps(a)).toEqual({ [old.id]: 'is down' });
    await raised(cluster, [a, b]);
  }));

test('a drained host has no say', () =>
  midUpgrade(async (cluster, a, b, old) => {
    await a.replicator.command('drain', { host: old.id });
    await raised(cluster, [a, b]);
    expect(formatsOf(old)).toEqual([1]);
  }));

test('a host that has lost most others keeps its way back', () =>
  midUpgrade(async (cluster, a, b, old) => {
    for (const machine of [b, old]) machine.cutPower();
    await cluster.scheduler.sleep(2 * REPAIR_AFTER_MS);
    expect(formatsOf(a)).toEqual([1]);
  }));

test('a host that has not joined yet does not take itself for the whole cluster', () =>
  midUpgrade(async (cluster, a, b, old) => {
    for (const machine of [a, old]) machine.cutPower();
    b.wipe();
    await b.start();
    await b.replicator.start();
    await cluster.scheduler.sleep(A_WHILE_MS);
    expect(formatsOf(b)).toEqual([1]);
    expect(await holdUps(b)).toEqual({ [b.id]: `has not reached ${a.address}, which it is to join` });
  }));
