/** One read or write of a block, as its client saw it. No two writes of a block have the same value. */
export interface Operation {
  kind: 'read' | 'write';
  block: number;
  value: string;
  start: number;
  /** Infinity for a write that got no answer: it may take effect at any later time, or never. */
  end: number;
}

/** What a block holds before its first write. */
export const UNWRITTEN = '';

/** A write with the reads that saw it. */
interface Zone {
  value: string;
  writeStart: number;
  firstEnd: number;
  lastStart: number;
}

/** Describes each way in which the history is not linearizable. Times are not negative. */
export function violationsOf(history: Operation[]): string[] {
  const blocks = [...new Set(history.map(({ block }) => block))];
  return blocks.flatMap((block) =>
    checkBlock(history.filter((operation) => operation.block === block)).map((text) => `block ${block}: ${text}`),
  );
}

/**
 * Unique values make a search needless. A block must hold a value from the first end to the last start in
 * its zone. If those come in the other order, it must hold the value at some moment between them. So the
 * history is linearizable unless a read precedes its write, or two zones each must come before the other.
 */
function checkBlock(operations: Operation[]): string[] {
  const violations: string[] = [];
  const zones = new Map<string, Zone>([[UNWRITTEN, { value: UNWRITTEN, writeStart: -2, firstEnd: -1, lastStart: -2 }]]);
  for (const { kind, value, start, end } of operations) {
    if (kind === 'write') zones.set(value, { value, writeStart: start, firstEnd: end, lastStart: start });
  }
  for (const { value, start, end } of operations.filter(({ kind }) => kind === 'read')) {
    const zone = zones.get(value);
    if (!zone || end < zone.writeStart) {
      violations.push(`a read that ended at ${end} saw "${value}", which nobody had written`);
      continue;
    }
    zone.firstEnd = Math.min(zone.firstEnd, end);
    zone.lastStart = Math.max(zone.lastStart, start);
  }

  const ordered = [...zones.values()].sort((a, b) => a.firstEnd - b.firstEnd || 0);
  ordered.forEach((zone, index) => {
    for (let next = index + 1; next < ordered.length && ordered[next].firstEnd < zone.lastStart; next++) {
      if (zone.firstEnd < ordered[next].lastStart) {
        violations.push(`${JSON.stringify(zone)} is seen both before and after ${JSON.stringify(ordered[next])}`);
      }
    }
  });
  return violations;
}
