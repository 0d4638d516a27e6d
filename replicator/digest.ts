import { createHash } from 'node:crypto';

/** Lets two hosts tell whether they hold the same set of lines, without sending it. */
export function digestOf(lines: string[]): string {
  return createHash('sha256').update(lines.toSorted().join('\n')).digest('base64url').slice(0, 16);
}
