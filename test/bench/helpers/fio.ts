import { readFileSync } from 'node:fs';
import { runFio } from '../../e2e/helpers/usage.ts';

export { runFio };

const MICROSECONDS_PER_TICK = 10_000;

/** Where fio sends its requests. */
export interface Target {
  name: string;
  flags: string[];
  env?: NodeJS.ProcessEnv;
}

export interface Job {
  pattern: 'read' | 'write' | 'randread' | 'randwrite' | 'randrw';
  block: string;
  depth: number;
  flush?: boolean;
}

export const RANDOM_WRITES: Job = { pattern: 'randwrite', block: '4k', depth: 32 };
export const RANDOM_READS: Job = { pattern: 'randread', block: '4k', depth: 32 };
export const SEQUENTIAL_WRITES: Job = { pattern: 'write', block: '1m', depth: 8 };
export const SEQUENTIAL_READS: Job = { pattern: 'read', block: '1m', depth: 8 };

export function nbdTarget(name: string, uri: string): Target {
  return { name, flags: ['--ioengine=nbd', `--uri=${uri}`] };
}

export function nameOf({ pattern, block, depth, flush }: Job): string {
  return `${block} ${pattern}${flush ? ' + flush' : ''}, depth ${depth}`;
}

/** Of the whole machine, so that the client, the servers and the kernel all count. */
function busyMicroseconds(): number {
  const [user, nice, system, , , irq, softirq] = readFileSync('/proc/stat', 'utf8')
    .split(/\s+/, 8)
    .slice(1)
    .map(Number);
  return (user + nice + system + irq + softirq) * MICROSECONDS_PER_TICK;
}

export function flagsOf({ pattern, block, depth, flush }: Job): string[] {
  const sync = pattern.endsWith('read') ? [] : [flush ? '--fsync=1' : '--end_fsync=1'];
  return [`--rw=${pattern}`, `--bs=${block}`, `--iodepth=${depth}`, ...sync];
}

export function lasting(seconds: number): string[] {
  return ['--time_based', `--runtime=${seconds}`, '--norandommap'];
}

/** So many bytes of random blocks, which are the same for the same seed. */
export function scattered(bytes: number, seed: number): string[] {
  return [`--io_size=${bytes}`, '--norandommap', `--randseed=${seed + 1}`];
}

/** The latency of a write with a flush is the sum of the two percentiles, which fio reports apart. */
export function figuresOf({ read, write, sync }) {
  const p99 = (latency) => (latency.percentile?.['99.000000'] ?? 0) / 1e6;
  return {
    iops: read.iops + write.iops,
    operations: read.total_ios + write.total_ios,
    p99Ms: Math.max(p99(read.clat_ns), p99(write.clat_ns) + (sync.total_ios > 1 ? p99(sync.lat_ns) : 0)),
    worstMs: Math.max(read.clat_ns.max, write.clat_ns.max) / 1e6,
  };
}

/** Runs a job on incompressible data. Without `lasting`, it covers each block of `size` once. */
export async function measure(target: Target, job: Job, size: string, ...flags: string[]) {
  const before = busyMicroseconds();
  const [report] = await runFio(
    ['--name=job', ...target.flags, `--size=${size}`, ...flagsOf(job), ...flags],
    target.env,
  );
  const figures = figuresOf(report);
  return { ...figures, cpuMicroseconds: (busyMicroseconds() - before) / figures.operations };
}
