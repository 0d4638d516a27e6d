import { expect, test } from 'vitest';
import { simulate } from './simulation.ts';

const BATCH = 20;
const TIERED_SEEDS = 16;

test.each([0, 1])('the promises hold and the cluster recovers, in batch %i of seeds', async (batch) => {
  let requests = 0;
  for (let seed = batch * BATCH + 1; seed <= (batch + 1) * BATCH; seed++) {
    const { counts } = await simulate(seed).catch((cause) => {
      throw new Error(`Replay with: npm run sim -- --from ${seed} --seeds 1 --trace`, { cause });
    });
    requests += counts.requests ?? 0;
  }
  expect(requests).toBeGreaterThan(BATCH * 100);
});

test('they hold too with a slow, failing store, which always restores to a version that the disk had', async () => {
  const totals = { restores: 0, 'objects collected': 0, 'runs with eviction': 0 };
  for (let seed = 1; seed <= TIERED_SEEDS; seed++) {
    const { counts } = await simulate(seed, { tiered: true }).catch((cause) => {
      throw new Error(`Replay with: npm run sim -- --tiered --from ${seed} --seeds 1 --trace`, { cause });
    });
    for (const what of Object.keys(totals)) totals[what] += counts[what] ?? 0;
  }
  for (const [what, count] of Object.entries(totals)) expect(count, what).toBeGreaterThan(TIERED_SEEDS / 2);
});

test.each([false, true])('a seed replays exactly, with tiered %s', async (tiered) => {
  const run = async (seed) => {
    const lines = [];
    const { fingerprint } = await simulate(seed, {
      log: (line) => lines.push(line.split('\n')[0]),
      tracesMessages: true,
      tiered,
    });
    return { fingerprint, trace: lines.join('\n') };
  };
  const first = await run(7);
  expect(await run(7)).toEqual(first);
  expect((await run(8)).fingerprint).not.toBe(first.fingerprint);
});
