import { distance } from 'fastest-levenshtein';
import { settingSchemas, type SettingKey } from '../../node/api/settings.ts';

/** A setting's value before it is checked, and where it came from, for messages. */
export interface Given {
  key: SettingKey;
  value: unknown;
  source: string;
}

export function isSettingKey(name: string): name is SettingKey {
  return Object.hasOwn(settingSchemas, name);
}

export const SETTING_KEYS = Object.keys(settingSchemas).filter(isSettingKey);

export function variableOf(key: SettingKey): string {
  return `CLOUDFS_${key.replace('.', '_').toUpperCase()}`;
}

/** The candidate most like `name`, which may lack its section or have the wrong one, and how many edits away it is. */
export function nearest(name: string, candidates: string[]): { match: string; edits: number } {
  const plain = (text: string): string =>
    text
      .toLowerCase()
      .replace(/^cloudfs_/, '')
      .replace(/[.-]/g, '_');
  const tail = (text: string): string => text.slice(text.indexOf('_') + 1);
  const given = plain(name);
  const ranked = candidates.map((match) => {
    const known = plain(match);
    const misplaced = Math.min(distance(given, tail(known)) + 1, distance(tail(given), tail(known)) + 3);
    return { match, edits: Math.min(distance(given, known), misplaced) };
  });
  return ranked.reduce((best, next) => (next.edits < best.edits ? next : best));
}
