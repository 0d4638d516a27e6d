import { expect, test } from 'vitest';
import { diskIdSchema, hostIdSchema, type HostId } from '../../../node/api/ids.ts';
import type { ReplicaReport } from '../../../node/api/node-procedures.ts';
import { DiskView, type Log } from '../../../replicator/catalog/disk-view.ts';

const disk = diskIdSchema.parse('d'.repeat(40));
const [a, b, c, d] = ['a', 'b', 'c', 'e'].map((digit) => hostIdSchema.parse(digit.repeat(40)));
const token = '1'.repeat(16);
const votersOn = (...hosts: HostId[]) => ({ voters: hosts.map((host) => ({ host, token })), learners: [], target: 3 });

function report(log: Partial<Log> = {}, rest: Partial<ReplicaReport> = {}): ReplicaReport {
  const head = { version: disk, address: 0, size: 1, time: 0 };
  const basics = { name: null, head, end: 100, durable: 100, term: 2, membersEnd: 10, parent: null, pins: [] };
  return {
    ...{ disk, token, condition: 'member', fault: null, primary: null, followers: [] },
    log: { ...basics, incarnation: { generation: 0, token }, members: votersOn(a, b, c), ...log },
    ...rest,
  };
}

function viewOf(...reports: [HostId, ReplicaReport][]) {
  return new DiskView(disk, new Map(reports), new Set(reports.map(([host]) => host)), []);
}

test('only a host that names itself is the primary, and only with a majority', () => {
  const following = report({}, { primary: a });
  expect(viewOf([a, following], [b, following]).primary?.host).toBe(a);
  expect(viewOf([b, following], [c, following]).primary).toBeUndefined();
  expect(viewOf([a, following]).primary).toBeUndefined();
});

test('a deposed primary cannot have a newer member discarded', () => {
  const deposed = report({ end: 900 }, { primary: a });
  const view = viewOf([a, deposed], [b, report()], [d, report({ term: 3, members: votersOn(b, c, d) })]);
  expect(view.primary).toBeUndefined();
  expect(view.strays).toEqual([a]);
});

test('a wiped or faulty replica does not count toward a majority', () => {
  const view = viewOf([a, report()], [b, report({}, { token: '2'.repeat(16) })], [c, report({}, { fault: 'EIO' })]);
  expect(view.hasMajority).toBe(false);
  expect(view.missing).toEqual([b, c]);
});

test('a forced replica outranks longer logs, which are frozen and never strays', () => {
  const forced = report({ incarnation: { generation: 1, token }, members: votersOn(c) }, { primary: c });
  const old = report({ term: 9, end: 900 }, { primary: a });
  const view = viewOf([a, old], [b, old], [c, forced]);
  expect(view.primary?.host).toBe(c);
  expect(view.frozen.map(({ host }) => host)).toEqual([b, a]);
  expect(view.strays).toEqual([]);
});

test('one tombstone ends the disk, and leaves its copies', () => {
  const tombstone = report({}, { condition: 'removed', log: null });
  const view = viewOf([a, report()], [b, report()], [c, tombstone], [d, report({}, { condition: 'copy' })]);
  expect(view.live).toEqual([]);
  expect(view.best?.host).toBe(d);
});
