import { afterEach, expect, test, vi } from 'vitest';
import { WriteQueue } from '../../node/gateway/primary/write-queue.ts';
import { Raft } from '../../node/replica/raft/raft.ts';
import { Primary } from '../../node/replica/primary.ts';
import { ReplicaRecord } from '../../node/replica/record.ts';
import { Claims } from '../../node/services/tier/claims.ts';
import { StoreReader } from '../../node/services/tier/reader.ts';
import { Roster } from '../../replicator/hosts/roster.ts';
import { Seeder } from '../../replicator/repair/seeder.ts';
import { Faults } from './faults.ts';
import { Violation } from './layout.ts';
import { simulate } from './simulation.ts';

const MAX_SEEDS = 200;

const restores = [];
afterEach(() => restores.splice(0).forEach((restore) => restore()));

/** Replaces a method of the shipped code. The replacement gets the original as its first argument. */
function plant(Class, name, bug) {
  const original = Class.prototype[name];
  Class.prototype[name] = function (...values) {
    return bug.call(this, original.bind(this), ...values);
  };
  restores.push(() => (Class.prototype[name] = original));
}

/** Has only these faults strike, several at a time, so that a rare coincidence comes within a few seeds. */
function provoke(weights, slowness = 1) {
  plant(Faults, 'inject', function (inject, _, machine) {
    this.world.oneFaultAtATime = false;
    for (const each of this.world.machines) each.drive.slowness = slowness;
    return inject(weights, machine);
  });
}

/** Has only these faults strike, each once the last is repaired. */
function provokeSingly(weights) {
  plant(Faults, 'inject', function (inject, _, machine) {
    this.world.oneFaultAtATime = true;
    return inject(weights, machine);
  });
}

/** The first seed that breaks a promise in the way expected. */
async function firstCatch(symptom, options) {
  for (let seed = 1; seed <= MAX_SEEDS; seed++) {
    const error = await simulate(seed, options).then(
      () => undefined,
      (failure) => failure,
    );
    if (error instanceof Violation && symptom.test(error.message)) return seed;
  }
}

vi.setConfig({ testTimeout: 600_000 });

/** Call it just after planting the bug. The seed that catches it must pass without it. */
async function expectCaught(symptom, options) {
  const seed = await firstCatch(symptom, options);
  console.log(`caught by seed ${seed}`);
  expect(seed).toBeDefined();
  restores.pop()();
  await simulate(seed, options);
}

test('answering a flush before the sync is caught', async () => {
  provoke({ blackout: 1 }, 30);
  plant(Primary, 'flush', function (flush) {
    const early = new Promise((resolve) => this.clock.after(0.1, resolve));
    return Promise.race([flush(), early]);
  });
  await expectCaught(/had replaced/);
});

test('reading without the lease is caught', async () => {
  provoke({ isolate: 1 });
  plant(Primary, 'isCurrent', function (isCurrent) {
    return isCurrent() || (!this.ended && this.leader.established);
  });
  await expectCaught(/had replaced/);
});

test('accepting a stale write is caught', async () => {
  provoke({ stall: 1 });
  plant(WriteQueue, 'add', function (add, owner, request, payload) {
    const seen = { term: this.primary.leader.term, end: Infinity, confirmedAt: Infinity };
    return add(owner, { ...request, seen }, payload);
  });
  await expectCaught(/had replaced/);
});

test('voting twice in a term is caught', async () => {
  provoke({ slowNetwork: 1 });
  plant(Raft, 'receive', function (receive, from, message, ...rest) {
    if (message.kind === 'request-vote') this.votedFor = null;
    return receive(from, message, ...rest);
  });
  await expectCaught(/two primaries|Two different entries/);
});

test('a sweep that deletes an object which is still claimed is caught', async () => {
  plant(Claims, 'covers', (covers, object) => covers(object) && !/[0-7]$/.test(object));
  await expectCaught(/restore|store has/, { tiered: true });
});

test('evicting on the word of the log alone is caught', async () => {
  provoke({ harmData: 1 });
  plant(StoreReader, 'holds', async () => true);
  await expectCaught(/lost|damage|restore/, { tiered: true });
});

test('a copy of a host that takes the store for its own is caught', async () => {
  provoke({ drill: 1 });
  plant(ReplicaRecord, 'save', function (save, change) {
    return save({ ...change, copied: false });
  });
  await expectCaught(/./, { tiered: true });
});

test('a primary that stays on a sick drive is caught', async () => {
  provokeSingly({ hang: 1 });
  plant(Primary, 'makesWay', () => false);
  await expectCaught(/sick, .* hangs/);
});

test('a status that overlooks a sick drive is caught', async () => {
  provokeSingly({ crawl: 1 });
  plant(Roster, 'noteDrive', (noteDrive, host, report) => noteDrive(host, { ...report, trouble: null }));
  await expectCaught(/Status calls/);
});

test('a replicator that fetches no image is caught', async () => {
  plant(Seeder, 'seed', () => undefined);
  await expectCaught(/regains its copies|is repaired/);
});
