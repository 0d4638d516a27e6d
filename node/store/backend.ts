import { CloudfsError, type ErrorCode } from '../api/errors.ts';
import type { Body, ByteRange } from './store.ts';

/** Runs one request with a time-out, and again while it fails with `unavailable`. */
export type Attempt = <Result>(request: (signal: AbortSignal) => Promise<Result>) => Promise<Result>;

/**
 * One kind of store. Each call is one try, on whole names. It throws a Refusal for what the store answered, and any other
 * error counts as the store being out of reach.
 */
export interface Backend {
  put(name: string, body: Body, signal: AbortSignal): Promise<void>;
  /** Undefined only if the store says that it lacks this object. */
  get(name: string, range: ByteRange | undefined, signal: AbortSignal): Promise<Buffer | undefined>;
  list(prefix: string, attempt: Attempt): AsyncIterable<string>;
  delete(name: string, signal: AbortSignal): Promise<void>;
  close(): Promise<void>;
}

/** The message goes after the store's URL, and so starts with a verb. */
export class Refusal extends CloudfsError {
  constructor(
    code: ErrorCode,
    message: string,
    /** Set if the store asks for fewer requests: how long it wants none, or 0 if it does not say. */
    readonly pauseMs?: number,
  ) {
    super(code, message);
  }
}

// S3 gives these with a 4xx. Its SDK corrects a skewed clock for the next try.
const PASSING = /^(RequestTimeout|RequestTimeTooSkewed|OperationAborted)$/;
const ABOUT_CREDENTIALS = /^(ExpiredToken|InvalidToken|TokenRefreshRequired)$/;

/** Quotes only the status and the error's code. The rest of an answer may echo credentials. */
export function httpRefusal(status: number, reason: string | undefined, retryAfter?: unknown): Refusal {
  const answered = `answered ${status}${reason && /^\w{1,64}$/.test(reason) ? ` (${reason})` : ''}`;
  if (status === 429 || status === 503) {
    return new Refusal('unavailable', `is busy: it ${answered}.`, 1000 * (Number(retryAfter) || 0));
  }
  if (status === 507 || reason === 'QuotaExceeded') return new Refusal('no-space', `is full: it ${answered}.`);
  if (status >= 500 || status === 408 || PASSING.test(reason ?? '')) return new Refusal('unavailable', `${answered}.`);
  if (status === 401 || status === 403 || ABOUT_CREDENTIALS.test(reason ?? '')) {
    return new Refusal('denied', `${answered}. Check the credentials.`);
  }
  return new Refusal('invalid', `${answered}. Check its address.`);
}

export function rangeHeader({ offset, length }: ByteRange): string {
  return `bytes=${offset}-${offset + length - 1}`;
}

export function slice(whole: Buffer, range: ByteRange | undefined): Buffer {
  return range ? whole.subarray(range.offset, range.offset + range.length) : whole;
}
