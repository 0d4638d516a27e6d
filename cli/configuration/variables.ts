import type { SettingKey } from '../../node/api/settings.ts';
import { UsageError } from '../errors.ts';
import { note } from '../output.ts';
import { nearest, SETTING_KEYS, variableOf, type Given } from './keys.ts';

const KEYS = new Map<string, SettingKey>([
  ...SETTING_KEYS.map((key) => [variableOf(key), key] as const),
  ['CLOUDFS_KEY', 'cluster.key'],
]);
/** These are for commands, and are no settings. */
const COMMAND_VARIABLES = ['CLOUDFS_HOST', 'CLOUDFS_TOKEN'];
const MAX_TYPO_EDITS = 2;

/** An empty variable counts as unset. */
export function readVariables(environment: NodeJS.ProcessEnv): Given[] {
  return [...KEYS].flatMap(([source, key]) => (environment[source] ? { key, source, value: environment[source] } : []));
}

/** A near miss is surely a mistake. Anything else may be meant for another program, and gets only a warning. */
export function checkVariableNames(names: string[]): void {
  const known = [...KEYS.keys(), ...COMMAND_VARIABLES];
  for (const name of names.filter((name) => name.startsWith('CLOUDFS_') && !known.includes(name))) {
    const { match, edits } = nearest(name, known);
    if (edits <= MAX_TYPO_EDITS) throw new UsageError(`The variable ${name} is no setting. Did you mean ${match}?`);
    note(`The variable ${name} is no setting, and is ignored. The nearest is ${match}.`);
  }
}
