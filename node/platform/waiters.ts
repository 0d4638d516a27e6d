import type { Clock } from './platform.ts';

interface Waiter {
  condition: () => boolean;
  resolve: () => void;
  reject: (error: Error) => void;
}

/** Promises that resolve when a condition holds. Their owner calls `check` after each change of its state. */
export class Waiters {
  #waiting: Waiter[] = [];
  #error: Error | undefined;

  get count(): number {
    return this.#waiting.length;
  }

  until(condition: () => boolean): Promise<void> {
    if (this.#error) return Promise.reject(this.#error);
    if (condition()) return Promise.resolve();
    return new Promise((resolve, reject) => this.#waiting.push({ condition, resolve, reject }));
  }

  /** Resolves with whether the condition came to hold in time. */
  async within(clock: Clock, timeoutMs: number, condition: () => boolean): Promise<boolean> {
    let late = false;
    const timer = clock.after(timeoutMs, () => {
      late = true;
      this.check();
    });
    await this.until(() => late || condition()).finally(() => timer.cancel());
    return condition();
  }

  check(): void {
    if (this.#waiting.length === 0) return;
    this.#waiting = this.#waiting.filter((waiter) => {
      if (!waiter.condition()) return true;
      waiter.resolve();
      return false;
    });
  }

  /** Rejects those that wait, and all that come later. */
  fail(error: Error): void {
    this.#error = error;
    for (const waiter of this.#waiting.splice(0)) waiter.reject(error);
  }
}
