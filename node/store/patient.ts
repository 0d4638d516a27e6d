import { setTimeout as sleep } from 'node:timers/promises';
import { CloudfsError, codeOf, messageOf } from '../api/errors.ts';
import { Refusal } from './backend.ts';

export interface Patience {
  /** For a request that carries nothing. It grows with the bytes. */
  timeoutMs: number;
  /** The pause before the second try. It doubles with each. */
  backOffMs: number;
  tries: number;
}

export const PATIENCE: Patience = { timeoutMs: 10_000, backOffMs: 100, tries: 6 };

/** A transfer slower than this counts as stalled: 128 KiB a second. */
const SLOWEST_BYTES_PER_MS = 131;
const MAX_PAUSE_MS = 10_000;

/** Time-outs and back-off for the requests to one server. */
export class Patient {
  /** When a server asks one request to slow down, all do. */
  #quietUntil = 0;

  constructor(
    private readonly url: string,
    private readonly patience: Patience,
  ) {}

  /** Fails with a CloudfsError that names the server. No try starts later than two time-outs after the first. */
  async run<Result>(
    bytes: number,
    request: (signal: AbortSignal) => Promise<Result>,
    signal?: AbortSignal,
  ): Promise<Result> {
    const { timeoutMs, backOffMs, tries } = this.patience;
    const deadline = performance.now() + 2 * timeoutMs;
    for (let tried = 1, retryAt = 0; ; tried++) {
      try {
        const waitMs = Math.max(retryAt, this.#quietUntil) - performance.now();
        if (waitMs > 0) await sleep(waitMs, undefined, { signal });
        return await within(timeoutMs + bytes / SLOWEST_BYTES_PER_MS, request, signal);
      } catch (error) {
        if (signal?.aborted) throw new CloudfsError('unavailable', `A request to ${this.url} was called off.`);
        const failure = this.#explain(error);
        retryAt = performance.now() + (backOffMs * 2 ** (tried - 1) * (1 + Math.random())) / 2;
        if (error instanceof Refusal && error.pauseMs !== undefined) {
          retryAt = Math.max(retryAt, performance.now() + Math.min(error.pauseMs, MAX_PAUSE_MS));
          this.#quietUntil = Math.max(this.#quietUntil, retryAt);
        }
        if (failure.code !== 'unavailable' || tried === tries || retryAt > deadline) throw failure;
      }
    }
  }

  /** It keeps no cause, since an SDK's errors hold their signed requests. */
  #explain(error: unknown): CloudfsError {
    if (error instanceof Refusal) return new CloudfsError(error.code, `${this.url} ${error.message}`);
    const cause = (messageOf(error) || codeOf(error))?.replace(/\?\S+|\.$/g, '');
    return new CloudfsError('unavailable', `${this.url} cannot be reached: ${cause}.`);
  }
}

/** Stops waiting even if the request cannot be stopped. */
async function within<Result>(
  timeoutMs: number,
  request: (signal: AbortSignal) => Promise<Result>,
  outer: AbortSignal | undefined,
): Promise<Result> {
  outer?.throwIfAborted();
  const controller = new AbortController();
  const stop = (): void => controller.abort();
  const timer = setTimeout(stop, timeoutMs);
  outer?.addEventListener('abort', stop);
  try {
    return await new Promise<Result>((resolve, reject) => {
      const late = (): void => reject(new Error(`no answer in ${Math.ceil(timeoutMs / 1000)} s`));
      controller.signal.addEventListener('abort', late);
      request(controller.signal).then(resolve, reject);
    });
  } catch (error) {
    // A request that was refused, or whose body broke off, may still hold its connection.
    stop();
    throw error;
  } finally {
    clearTimeout(timer);
    outer?.removeEventListener('abort', stop);
  }
}
