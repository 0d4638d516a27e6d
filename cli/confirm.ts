import { createInterface } from 'node:readline';
import { CloudfsError } from '../node/api/errors.ts';
import { UsageError } from './errors.ts';
import { note } from './output.ts';

export const YES_FLAG = ['-y, --yes', 'do not ask; needed where there is no terminal'] as const;

export interface YesFlag {
  yes?: boolean;
}

/** Returns only if the user accepts the `consequence`, which is a sentence. */
export async function confirm(consequence: string, { yes }: YesFlag): Promise<void> {
  if (yes) return;
  if (!process.stdin.isTTY) throw new UsageError(`${consequence} Add --yes to go on.`);
  note(consequence);
  const terminal = createInterface({ input: process.stdin, output: process.stderr });
  const answer = await new Promise<string>((resolve) => {
    terminal.once('close', () => resolve('')).question('Go on? [y/N] ', resolve);
  });
  terminal.close();
  if (!/^y(es)?$/i.test(answer.trim())) throw new CloudfsError('denied', 'Nothing was changed.');
}
