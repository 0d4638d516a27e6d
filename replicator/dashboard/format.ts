import type { DiskInfo } from '../../node/api/cluster-procedures.ts';
import { formatDuration, formatSize } from '../../node/api/units.ts';

const compact = new Intl.NumberFormat('en', { notation: 'compact', maximumSignificantDigits: 3 });

export function shortId(id: string): string {
  return id.slice(0, 12);
}

export function labelOf({ id, name }: Pick<DiskInfo, 'id' | 'name'>): string {
  return name ?? shortId(id);
}

export function formatCount(count: number): string {
  return compact.format(count < 10 ? Math.round(count * 10) / 10 : Math.round(count));
}

export function formatBandwidth(bytesPerSecond: number): string {
  return `${formatSize(bytesPerSecond)}/s`;
}

export function formatLatency(latencyMs: number): string {
  const [amount, unit] = latencyMs >= 1000 ? [latencyMs / 1000, 's'] : [latencyMs, 'ms'];
  return `${Number(amount.toPrecision(amount < 1 ? 2 : 3))} ${unit}`;
}

export function formatAge(timeMs: number): string {
  const ageMs = Date.now() - timeMs;
  return ageMs < 60_000 ? 'just now' : `${formatDuration(ageMs)} ago`;
}

export function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}
