/** The command line or the configuration is wrong, and nothing was done: exit status 2. */
export class UsageError extends Error {
  override readonly name = 'UsageError';
}

export const FAILED = 1;
export const WRONG_USAGE = 2;

/** Makes a sentence of a schema's complaint. */
export function sentence(text: string): string {
  return `${text.charAt(0).toUpperCase()}${text.slice(1)}${/[.?]$/.test(text) ? '' : '.'}`;
}
