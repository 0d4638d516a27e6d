import { setTimeout as sleep } from 'node:timers/promises';

const INTERVAL_MS = 50;

/**
 * Calls `condition` until it neither throws nor gives false, and returns what it gave. So it may be a predicate,
 * or a block of `expect`s.
 */
export async function waitFor<Value>(
  condition: () => Value | Promise<Value>,
  timeoutMs = 30_000,
): Promise<Exclude<Value, false>> {
  for (const deadline = Date.now() + timeoutMs; ; await sleep(INTERVAL_MS)) {
    let cause: unknown;
    try {
      const value = await condition();
      if (value !== false) return value as Exclude<Value, false>;
    } catch (error) {
      cause = error;
    }
    if (Date.now() > deadline) throw cause ?? new Error(`Still false after ${timeoutMs} ms: ${condition}`);
  }
}
