import { CloudfsError } from './errors.ts';

const SIZE_UNITS = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB'];
const DURATION_UNITS: [name: string, spellings: RegExp, ms: number][] = [
  ['w', /^(w|weeks?)$/, 604_800_000],
  ['d', /^(d|days?)$/, 86_400_000],
  ['h', /^(h|hrs?|hours?)$/, 3_600_000],
  ['m', /^(m|mins?|minutes?)$/, 60_000],
  ['s', /^(s|secs?|seconds?)$/, 1000],
  ['ms', /^ms$/, 1],
];

/** Sizes are binary, as in qemu, however the unit is spelt. A fraction of a byte is rounded. */
export function parseSize(text: string): number {
  const [, number, unit = ''] = /^(\d+(?:\.\d+)?|\.\d+)\s*(?:([kmgtp])(?:i?b|i)?|b)?$/i.exec(text.trim()) ?? [];
  const bytes = Number(number) * 1024 ** (unit === '' ? 0 : 1 + 'kmgtp'.indexOf(unit.toLowerCase()));
  if (!Number.isSafeInteger(unit === '' ? bytes : Math.round(bytes))) {
    throw new CloudfsError('invalid', `${JSON.stringify(text)} is not a size. Write one like 512M, 8G or 1.5T.`);
  }
  return Math.round(bytes);
}

/** Milliseconds, from `90s`, `1h30m` or `2 days`. Only 0 needs no unit. */
export function readDuration(text: string): number | undefined {
  const trimmed = text.trim().toLowerCase();
  if (trimmed === '0') return 0;
  if (!/^(\d+(\.\d+)?\s*[a-z]+\s*)+$/.test(trimmed)) return undefined;
  let totalMs = 0;
  for (const [, number, unit = ''] of trimmed.matchAll(/([\d.]+)\s*([a-z]+)/g)) {
    totalMs += Number(number) * (DURATION_UNITS.find(([, spellings]) => spellings.test(unit))?.[2] ?? NaN);
  }
  return Number.isSafeInteger(Math.round(totalMs)) ? Math.round(totalMs) : undefined;
}

export function parseDuration(text: string): number {
  const durationMs = readDuration(text);
  if (durationMs !== undefined) return durationMs;
  throw new CloudfsError('invalid', `${JSON.stringify(text)} is not a duration. Write one like 30s, 5m, 1h30m or 7d.`);
}

export function formatSize(bytes: number): string {
  const power = Math.min(SIZE_UNITS.length - 1, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${SIZE_UNITS[power]}`;
}

/** In its largest unit, rounded down. */
export function formatDuration(durationMs: number): string {
  const [name = 'ms', , ms = 1] = DURATION_UNITS.slice(1).find((unit) => durationMs >= unit[2]) ?? [];
  return `${Math.floor(durationMs / ms)}${name}`;
}
