import { expect, test } from 'vitest';
import { simulate } from './simulation.ts';

const BATCH = 50;

test.each([0, 1, 2, 3, 4, 5])('the promises hold and the cluster recovers, in batch %i of seeds', async (batch) => {
  let requests = 0;
  for (let seed = batch * BATCH + 1; seed <= (batch + 1) * BATCH; seed++) {
    const { counts } = await simulate(seed).catch((cause) => {
      throw new Error(`Replay with: npm run sim -- --from ${seed} --seeds 1 --trace`, { cause });
    });
    requests += counts.requests ?? 0;
  }
  expect(requests).toBeGreaterThan(BATCH * 100);
});

test('a seed replays exactly', async () => {
  const run = async (seed) => {
    const lines = [];
    const { fingerprint } = await simulate(seed, {
      log: (line) => lines.push(line.split('\n')[0]),
      tracesMessages: true,
    });
    return { fingerprint, trace: lines.join('\n') };
  };
  const first = await run(7);
  expect(await run(7)).toEqual(first);
  expect((await run(8)).fingerprint).not.toBe(first.fingerprint);
});
