import { Readable } from 'node:stream';
import type { DiskPoint } from '../../node/api/disk.ts';
import { CloudfsError } from '../../node/api/errors.ts';
import type { DiskId, HostId } from '../../node/api/ids.ts';
import type { Cluster } from '../cluster.ts';

const WATCH_INTERVAL_MS = 1000;
/** Silence after which a source that seems down is given up. */
const SHORT_SILENCE_MS = 3000;

export interface Transfer {
  disk: DiskId;
  parent: DiskPoint | null;
  source: HostId;
  as: 'member' | 'copy';
  signal: AbortSignal;
  onBytes: (count: number) => void;
  /** Asked whenever nothing has come for `patienceMs`. A transfer has no other time limit. */
  isStalled: () => Promise<boolean> | boolean;
  patienceMs: number;
}

/** Pipes a disk from another node into this host's, from the address at which an earlier transfer ended. */
export async function transfer({ calls, roster }: Cluster, job: Transfer): Promise<void> {
  const { disk, parent, source, as } = job;
  const { after } = await calls.node(roster.self)('intake', { disk, as, parent });

  const controller = new AbortController();
  const { signal } = controller;
  const abort = (): void => controller.abort();
  let quietSince = performance.now();
  let stalled = false;
  const watch = async (): Promise<void> => {
    const quietMs = performance.now() - quietSince;
    if (quietMs > job.patienceMs) quietSince = performance.now();
    const sourceDown = quietMs > SHORT_SILENCE_MS && !roster.isUp(source);
    stalled ||= sourceDown || (quietMs > job.patienceMs && (await job.isStalled()));
    if (stalled) abort();
  };
  const timer = setInterval(() => void watch().catch(abort), WATCH_INTERVAL_MS);
  job.signal.addEventListener('abort', abort);

  async function* watched(body: AsyncIterable<Buffer>): AsyncIterable<Buffer> {
    for await (const chunk of body) {
      quietSince = performance.now();
      job.onBytes(chunk.length);
      yield chunk;
    }
  }

  try {
    job.signal.throwIfAborted();
    const [from, to] = as === 'member' ? ['image', '/log?replica'] : ['follow', '/log'];
    const path = `/stream?${disk}&after=${after}&${from}`;
    const stream = await calls.client.request(calls.target(source), 'node', { method: 'GET', path, signal });
    const body = Readable.from(watched(stream.body), { objectMode: false });
    const put = { method: 'PUT', path: to, body, signal } as const;
    await (await calls.client.request(calls.target(roster.self), 'node', put)).body.dump();
  } catch (error) {
    throw stalled ? new CloudfsError('unavailable', `The stream from ${roster.describe(source)} stalled.`) : error;
  } finally {
    clearInterval(timer);
    job.signal.removeEventListener('abort', abort);
    abort();
  }
}
