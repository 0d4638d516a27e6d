import { statfsSync } from 'node:fs';
import { tmpdir } from 'node:os';
import type { TestContext } from 'vitest';
import { formatSize } from '../../../node/api/units.ts';
import { type Host, skipUnless } from '../../e2e/helpers/cluster.ts';
import { procField } from '../../e2e/helpers/usage.ts';

export function needsSpace(context: TestContext, bytes: number): void {
  const { bavail, bsize } = statfsSync(tmpdir());
  skipUnless(context, bavail * bsize >= bytes, `It needs ${formatSize(bytes)} free in ${tmpdir()}.`);
}

/** The most that any of these hosts' nodes has had resident. */
export function peakMegabytes(hosts: Host[]): number {
  return (Math.max(...hosts.map((host) => procField(host, 'status', 'VmHWM'))) * 1024) / 1e6;
}

export async function secondsOf(job: () => Promise<unknown>): Promise<number> {
  const startedAt = performance.now();
  await job();
  return (performance.now() - startedAt) / 1000;
}

/** The sum of a counter over these hosts. */
export async function counted(hosts: Host[], metric: string): Promise<number> {
  const pages = await Promise.all(hosts.map(async ({ url }) => (await fetch(`${url}/metrics`)).text()));
  return pages.reduce((sum, page) => sum + Number(new RegExp(`^${metric} (\\S+)`, 'm').exec(page)[1]), 0);
}
