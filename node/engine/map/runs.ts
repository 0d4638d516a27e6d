// Arithmetic on ascending runs of blocks.
/** The blocks, or bytes, from `first` up to `end`. Lists of runs ascend and do not overlap. */
export interface Run {
  first: number;
  end: number;
}

/** The parts of `runs` that lie in none of `others`. */
export function* without<Own extends Run>(runs: Iterable<Own>, others: Iterable<Run>): Generator<Own> {
  const rest = others[Symbol.iterator]();
  let other = rest.next();
  for (const run of runs) {
    let { first } = run;
    for (; !other.done && other.value.first < run.end; other = rest.next()) {
      if (other.value.first > first) yield { ...run, first, end: other.value.first };
      first = Math.max(first, other.value.end);
      if (other.value.end > run.end) break;
    }
    if (first < run.end) yield { ...run, first };
  }
}

/** The parts of `runs` that lie in one of `others`. */
export function within<Own extends Run>(runs: Own[], others: Iterable<Run>): Own[] {
  return [...without(runs, without(runs, others))];
}

/** At most `most` runs, and how far they tell the whole truth. */
export function take(runs: Iterable<Run>, most: number): { runs: Run[]; end: number } {
  const taken = [];
  for (const run of runs) {
    if (taken.length === most) return { runs: taken, end: run.first };
    taken.push(run);
  }
  return { runs: taken, end: Infinity };
}

export function byPosition(a: Run, b: Run): number {
  return a.first - b.first;
}
