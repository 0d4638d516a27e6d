import { parseArgs } from 'node:util';
import { simulate } from './simulation.ts';

const { values } = parseArgs({
  options: {
    seeds: { type: 'string', default: '100' },
    from: { type: 'string', default: '1' },
    tiered: { type: 'boolean' },
    trace: { type: 'boolean' },
    messages: { type: 'boolean' },
  },
});
const [seeds, from] = [Number(values.seeds), Number(values.from)];
if (!Number.isInteger(seeds) || !Number.isInteger(from) || seeds < 1) {
  console.error('usage: npm run sim -- [--seeds N] [--from SEED] [--tiered] [--trace] [--messages]');
  process.exit(2);
}

const options = {
  log: values.trace || values.messages ? console.log : undefined,
  tracesMessages: values.messages,
  tiered: values.tiered,
};
const totals = {};
const startedAt = performance.now();
let failed = 0;
for (let seed = from; seed < from + seeds; seed++) {
  if (seed > from && (seed - from) % 500 === 0) console.error(`${seed - from} seeds so far`);
  try {
    const { counts } = await simulate(seed, options);
    for (const [what, count] of Object.entries(counts)) totals[what] = (totals[what] ?? 0) + count;
  } catch (error) {
    failed++;
    console.log(`seed ${seed}: ${error.stack}`);
  }
}
for (const what of Object.keys(totals).sort()) console.log(`${String(Math.round(totals[what])).padStart(12)}  ${what}`);
console.log(
  `${seeds - failed} seeds passed and ${failed} failed, in ${Math.round((performance.now() - startedAt) / 1000)} s`,
);
process.exitCode = failed > 0 ? 1 : 0;
