import { settingsSchema, type SettingKey, type Settings } from '../../node/api/settings.ts';
import { sentence, UsageError } from '../errors.ts';
import { readConfigurationFile } from './file.ts';
import type { Given } from './keys.ts';
import { checkVariableNames, readVariables } from './variables.ts';

export interface Configuration {
  settings: Settings;
  /** What `settings` was parsed from: plain data, which another process can parse again. */
  values: Partial<Record<SettingKey, unknown>>;
}

const MAY_BE_SECRET: SettingKey[] = ['cluster.key', 'store.password', 'store.url', 'store.endpoint'];
const NEEDS: [SettingKey, SettingKey][] = [
  ['tls.cert_file', 'tls.key_file'],
  ['tls.key_file', 'tls.cert_file'],
  ['nbd.client_ca_file', 'tls.cert_file'],
];

/** Later values win. A key and a key file are two ways to give one thing, so each displaces the other. */
function merge(layers: Given[][]): Map<SettingKey, Given> {
  const merged = new Map<SettingKey, Given>();
  for (const layer of layers) {
    if (layer.some(({ key }) => key === 'cluster.key')) merged.delete('cluster.key_file');
    for (const given of layer) merged.set(given.key, given);
  }
  return merged;
}

function check(merged: Map<string, Given>): Configuration {
  const values = Object.fromEntries([...merged].map(([key, { value }]) => [key, value]));
  const parsed = settingsSchema.safeParse(values);
  if (!parsed.success) {
    const [issue] = parsed.error.issues;
    const given = merged.get(String(issue?.path[0]));
    const shown = given && MAY_BE_SECRET.includes(given.key) ? 'that' : JSON.stringify(given?.value);
    throw new UsageError(`${given?.source} cannot be ${shown}. ${sentence(issue?.message ?? '')}`);
  }
  const { port, nbd, nfs, ninep, store } = parsed.data;
  for (const [name, own] of Object.entries({
    '--nbd-port': nbd.port,
    'nfs.port': nfs.port,
    'ninep.port': ninep.port,
  })) {
    if (own === port || own === port + 1) {
      throw new UsageError(`The node and the replicator take ports ${port} and ${port + 1}. Choose another ${name}.`);
    }
  }
  if (store.url && store.password === undefined) {
    throw new UsageError('store.url needs store.password, since all that goes to a store is encrypted. Set it too.');
  }
  for (const [given, needed] of NEEDS) {
    if (merged.has(given) && !merged.has(needed)) throw new UsageError(`${given} needs ${needed}. Set it too.`);
  }
  return { settings: parsed.data, values };
}

/** Flags come first, then variables, then the file. */
export async function loadConfiguration(
  flags: Given[],
  file: string | undefined,
  environment = process.env,
): Promise<Configuration> {
  const usedByFile = new Set<string>();
  const lookUp = (variable: string): string | undefined => {
    usedByFile.add(variable);
    return Object.hasOwn(environment, variable) ? environment[variable] : undefined;
  };
  const written = file === undefined ? [] : await readConfigurationFile(file, lookUp);
  checkVariableNames(Object.keys(environment).filter((name) => !usedByFile.has(name)));
  return check(merge([written, readVariables(environment), flags.filter(({ value }) => value !== undefined)]));
}
