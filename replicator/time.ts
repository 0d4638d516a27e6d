import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../node/api/errors.ts';
import { warnRarely, type Logger } from '../node/api/logger.ts';

/** Returns early, and without an error, when `signal` aborts. */
export function pause(ms: number, signal?: AbortSignal): Promise<void> {
  return sleep(ms, undefined, { signal }).catch(() => undefined);
}

/** Runs `task` now and then again after each pause, until `signal` aborts. A failure is logged. */
export function repeat(ms: number, signal: AbortSignal, logger: Logger, task: () => Promise<void> | void): void {
  void (async () => {
    while (!signal.aborted) {
      try {
        await task();
      } catch (error) {
        if (!signal.aborted) warnRarely(logger, messageOf(error));
      }
      await pause(ms, signal);
    }
  })();
}

/** Asks until the answer is good or the time is up, and gives the last answer. */
export async function poll<Answer>(
  ms: number,
  ask: () => Promise<Answer>,
  isGood: (answer: Answer) => boolean,
): Promise<Answer> {
  const deadline = performance.now() + ms;
  for (let waitMs = 10; ; waitMs = Math.min(waitMs * 2, 200)) {
    const answer = await ask();
    if (isGood(answer) || performance.now() + waitMs > deadline) return answer;
    await pause(waitMs);
  }
}

/** The result, or undefined if it fails or takes longer than `ms`. The work itself goes on. */
export async function within<Result>(ms: number, work: Promise<Result>): Promise<Result | undefined> {
  const over = new AbortController();
  const result = await Promise.race([work.catch(() => undefined), pause(ms, over.signal).then(() => undefined)]);
  over.abort();
  return result;
}
