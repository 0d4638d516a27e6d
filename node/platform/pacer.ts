import { type Clock, nextTurn, sleep } from './platform.ts';

const BURST_MS = 50;

/** Shares a bandwidth between the jobs that spend from it. */
export class Pacer {
  #paidUntil = 0;

  constructor(
    private readonly clock: Clock,
    private readonly bytesPerSecond: number,
  ) {}

  /** Always lets the event loop run, even within the budget. */
  spend(bytes: number): Promise<void> {
    const now = this.clock.now();
    this.#paidUntil = Math.max(this.#paidUntil, now - BURST_MS) + (bytes / this.bytesPerSecond) * 1000;
    return this.#paidUntil > now + 1 ? sleep(this.clock, this.#paidUntil - now) : nextTurn(this.clock);
  }
}
