import fc from 'fast-check';
import { expect, test } from 'vitest';
import { type Operation, UNWRITTEN, violationsOf } from './history.ts';

/** The definition: some order of the operations respects real time, and each read sees the last write. */
function hasLegalOrder(operations: Operation[], held = UNWRITTEN): boolean {
  return (
    operations.length === 0 ||
    operations.some((first) => {
      const rest = operations.filter((operation) => operation !== first);
      const mayBeFirst =
        rest.every(({ end }) => end >= first.start) && (first.kind === 'write' || first.value === held);
      return mayBeFirst && hasLegalOrder(rest, first.value);
    })
  );
}

test('the history check agrees with a search through every order', () => {
  const span = { start: fc.nat(20), length: fc.nat(8) };
  const writes = fc.array(fc.record({ ...span, answered: fc.boolean() }), { minLength: 2, maxLength: 3 });
  const reads = fc.array(fc.record({ ...span, value: fc.constantFrom(UNWRITTEN, '0', '1', '2') }), { maxLength: 4 });
  const verdicts = new Set<boolean>();
  const property = fc.property(writes, reads, (written, seen) => {
    const history = [
      ...written.map(({ start, length, answered }, index): Operation => {
        return { kind: 'write', block: 0, value: `${index}`, start, end: answered ? start + length : Infinity };
      }),
      ...seen.map(({ start, length, value }): Operation => {
        return { kind: 'read', block: 0, value, start, end: start + length };
      }),
    ];
    const legal = hasLegalOrder(history);
    verdicts.add(legal);
    expect(violationsOf(history).length === 0).toBe(legal);
  });
  fc.assert(property, { numRuns: 10_000 });
  expect(verdicts.size).toBe(2);
});
