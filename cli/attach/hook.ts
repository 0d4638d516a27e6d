import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { constants } from 'node:fs';
import { access, stat } from 'node:fs/promises';
import { resolve } from 'node:path';
import { CloudfsError, messageOf } from '../../node/api/errors.ts';
import { UsageError } from '../errors.ts';

const SECRETS = ['CLOUDFS_KEY', 'CLOUDFS_CLUSTER_KEY', 'CLOUDFS_TOKEN'];

export type HookEvent = 'create' | 'open' | 'snapshot' | 'close';

/** Gives the whole path. */
export async function checkHook(script: string): Promise<string> {
  const path = resolve(script);
  try {
    await access(path, constants.X_OK);
    if (!(await stat(path)).isFile()) throw new Error('it is not a file');
  } catch (error) {
    throw new UsageError(`Cannot run the hook ${script}: ${messageOf(error)}. Name an executable file.`);
  }
  return path;
}

/** What a hook prints goes to standard error, since it is not the command's result. */
export async function runHook(path: string, event: HookEvent, variables: Record<string, string>): Promise<void> {
  const inherited = Object.entries(process.env).filter(([name]) => !SECRETS.includes(name));
  const env = { ...Object.fromEntries(inherited), ...variables, CLOUDFS_EVENT: event };
  const child = spawn(path, [event], { env, cwd: '/', stdio: ['ignore', 2, 2] });
  const failure = await once(child, 'exit').then(
    () => child.exitCode !== 0 && `ended with ${child.signalCode ?? `status ${child.exitCode}`}`,
    (error: unknown) => `could not be run (${messageOf(error)})`,
  );
  if (failure) throw new CloudfsError('failed', `The hook ${failure} on "${event}".`);
}
