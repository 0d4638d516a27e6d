import { uptime } from 'node:os';
import { performance } from 'node:perf_hooks';
import type { Clock, Timer } from './platform.ts';

const JUMP_MS = 20;

/**
 * The monotonic clock stops during a suspend, which would stretch a lease. The system's uptime does not,
 * but is slow to read, so it is asked only when the wall clock has jumped against the monotonic one.
 */
export class SystemClock implements Clock {
  readonly #uptimeLeadMs = uptime() * 1000 - performance.now();
  #wallLeadMs = Date.now() - performance.now();
  #suspendedMs = 0;

  now(): number {
    const monotonic = performance.now();
    const wallLeadMs = Date.now() - monotonic;
    if (Math.abs(wallLeadMs - this.#wallLeadMs) > JUMP_MS) {
      this.#wallLeadMs = wallLeadMs;
      this.#suspendedMs = Math.max(this.#suspendedMs, uptime() * 1000 - performance.now() - this.#uptimeLeadMs);
    }
    return monotonic + this.#suspendedMs;
  }

  wallMs(): number {
    return Date.now();
  }

  after(delayMs: number, action: () => void): Timer {
    // Node fires longer timers at once. Every caller that waits for so long looks at the time again.
    const timeout = setTimeout(action, Math.min(delayMs, 2 ** 31 - 1));
    return { cancel: () => clearTimeout(timeout) };
  }

  soon(action: () => void): void {
    setImmediate(action);
  }
}
