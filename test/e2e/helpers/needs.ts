import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import type { TestContext } from 'vitest';

/** Skips the test, saying why, unless `condition` holds. Under CI nothing may be skipped, so it fails instead. */
export function skipUnless(context: Pick<TestContext, 'skip'>, condition: boolean, reason: string): void {
  if (condition) return;
  if (process.env.CI) throw new Error(reason);
  console.warn(`Skipped: ${reason}`);
  context.skip(reason);
}

/** For a test that runs a system client: `test('...', (context) => { needs(context, 'qemu-img', 'qemu-utils')`. */
export function needs(context: Pick<TestContext, 'skip'>, client: string, debianPackage: string): void {
  const found = (process.env.PATH ?? '').split(delimiter).some((directory) => existsSync(join(directory, client)));
  skipUnless(context, found, `${client} is missing. Install it with: sudo apt-get install ${debianPackage}`);
}
