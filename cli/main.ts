#!/usr/bin/env node
import { setImmediate } from 'node:timers/promises';
import { CommanderError } from 'commander';
import { codeOf, messageOf } from '../node/api/errors.ts';
import { FAILED, UsageError, WRONG_USAGE } from './errors.ts';
import { note } from './output.ts';
import { createProgram } from './program.ts';

function statusOf(error: unknown): number {
  // Commander has already printed its message, or the help.
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : WRONG_USAGE;
  note(`cloudfs: ${messageOf(error)}`);
  return error instanceof UsageError || codeOf(error) === 'invalid' ? WRONG_USAGE : FAILED;
}

// The command runs on to its end, so that it cleans up. A reader such as `head` may leave early, which needs no message.
process.stdout.on('error', (error) => (process.exitCode = codeOf(error) === 'EPIPE' ? FAILED : statusOf(error)));
process.stderr.on('error', () => undefined);

try {
  await createProgram().parseAsync();
} catch (error) {
  process.exitCode = statusOf(error);
}
// Idle connections and timers must not keep the process, but its output must get out first.
await setImmediate();
for (const stream of [process.stdout, process.stderr]) {
  if (stream.writableLength > 0) await new Promise((resolve) => stream.write('', resolve));
}
process.exit();
