import { expect } from 'vitest';

/** Matches the result of a command that failed with this status, and said `message`. */
export function failure(status: number, message: string) {
  return { status, stdout: '', stderr: expect.stringContaining(message) };
}
