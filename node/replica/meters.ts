import type { IoTotals } from '../api/io.ts';

/** Numbers, since they index the counters. `zero` covers trims; `other` is extents, and a file volume's metadata. */
export const Io = { read: 0, write: 1, zero: 2, flush: 3, other: 4 } as const;
export type Io = (typeof Io)[keyof typeof Io];

export const LATENCY_BOUNDS_MS = [0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 10_000];

const KINDS = Object.keys(Io).length;
/** For each kind: a count for each bound, a count beyond the last, and the sum. */
const ROW = LATENCY_BOUNDS_MS.length + 2;

function add(counters: Float64Array, index: number, amount: number): void {
  counters[index] = (counters[index] ?? 0) + amount;
}

/** One histogram for each kind of operation, shared by a host's disks. */
class Latencies {
  readonly #rows = new Float64Array(KINDS * ROW);

  count(kind: Io, operations: number, elapsedMs: number): void {
    let bucket = 0;
    while (bucket < LATENCY_BOUNDS_MS.length && elapsedMs > (LATENCY_BOUNDS_MS[bucket] ?? 0)) bucket++;
    add(this.#rows, kind * ROW + bucket, operations);
    add(this.#rows, kind * ROW + ROW - 1, operations * elapsedMs);
  }

  of(kind: Io): { counts: number[]; sumMs: number } {
    const counts = [...this.#rows.subarray(kind * ROW, (kind + 1) * ROW)];
    return { sumMs: counts.pop() ?? 0, counts };
  }
}

/** What one replica has served as its disk's primary. Counting allocates nothing. */
export class IoMeter {
  failures = 0;
  /** How long operations have waited for the disk's limits, added up. Latencies leave that out. */
  throttledMs = 0;
  readonly #totals = new Float64Array(KINDS * 3);

  constructor(private readonly latencies: Latencies) {}

  /** For operations that were answered together. */
  count(kind: Io, operations: number, bytes: number, elapsedMs: number): void {
    add(this.#totals, kind * 3, operations);
    add(this.#totals, kind * 3 + 1, bytes);
    add(this.#totals, kind * 3 + 2, operations * elapsedMs);
    this.latencies.count(kind, operations, elapsedMs);
  }

  of(kind: Io): IoTotals {
    const [operations = 0, bytes = 0, busyMs = 0] = this.#totals.subarray(kind * 3);
    return { operations, bytes, busyMs };
  }
}

/** What a node has counted since it started. */
export class Meters {
  electionsWon = 0;
  collections = 0;
  /** Live data that collection has moved, on this host or in the store. */
  rewrittenBytes = 0;
  readonly latencies = new Latencies();
  /** By replica. One that has never served a client has none. */
  readonly io = new WeakMap<object, IoMeter>();

  ioOf(replica: object): IoMeter {
    let meter = this.io.get(replica);
    if (!meter) this.io.set(replica, (meter = new IoMeter(this.latencies)));
    return meter;
  }
}
