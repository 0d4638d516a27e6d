import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import * as z from 'zod';
import type { RawRequest } from '../../node/api/client.ts';
import { CloudfsError, codeOf, messageOf } from '../../node/api/errors.ts';
import { countSchema } from '../../node/api/ids.ts';
import type { Connection } from '../connection.ts';
import type { Piece, Range } from './pieces.ts';

const REQUEST_TIMEOUT_MS = 60_000;
/** Long enough for a failover, or for a host to restart. */
const PATIENCE_MS = 15_000;
const RETRY_MS = 200;

const extentsSchema = z.object({
  extents: z.array(z.object({ length: countSchema.min(1), hole: z.boolean() })).min(1),
});

/** The bytes of one REV, through a node's /blocks. Every request may be repeated, so all outlast a failover. */
export class Blocks {
  /** The host to ask. A write must go to the primary, while any host serves a fixed version. */
  #address: string | undefined;

  constructor(
    private readonly connection: Connection,
    private readonly rev: string,
    private readonly signal: AbortSignal,
  ) {}

  async write({ offset, data }: Piece): Promise<void> {
    const range = `bytes ${offset}-${offset + data.length - 1}/*`;
    const headers = { 'content-range': range, 'content-length': `${data.length}` };
    await this.#persist(async () => {
      const address = (this.#address ??= await this.#findPrimary());
      return this.#send(address, 204, { method: 'PUT', path: '', headers, body: Readable.from([data]) });
    });
  }

  async read({ offset, length }: Range): Promise<Piece> {
    return { offset, data: await this.#get('', `${offset}-${offset + length - 1}`, 206) };
  }

  /** Where the version holds data. */
  async *dataRanges(size: number): AsyncIterable<Range> {
    for (let offset = 0; offset < size;) {
      const answer = await this.#get('&extents', `${offset}-`, 200);
      for (const { length, hole } of extentsSchema.parse(JSON.parse(answer.toString())).extents) {
        if (!hole) yield { offset, length };
        offset += length;
      }
    }
  }

  #get(query: string, range: string, status: number): Promise<Buffer> {
    const request = { method: 'GET', path: query, headers: { range: `bytes=${range}` } } as const;
    return this.#persist(() => this.#send(this.connection.address, status, request));
  }

  async #findPrimary(): Promise<string> {
    const { hosts, primary } = await this.connection.call('resolve', { rev: this.rev, wake: true });
    const address = hosts.find(({ host }) => host === primary)?.address;
    if (address) return address;
    throw new CloudfsError('unavailable', 'The disk has no primary. `cloudfs status` names the missing hosts.');
  }

  async #send(address: string, status: number, request: RawRequest): Promise<Buffer> {
    const path = `/blocks?${encodeURIComponent(this.rev)}${request.path}`;
    const options = { ...request, path, signal: this.signal, timeoutMs: REQUEST_TIMEOUT_MS };
    const { statusCode, body } = await this.connection.client.request({ address }, 'node', options);
    try {
      const bytes = Buffer.from(await body.arrayBuffer());
      if (statusCode !== status) throw new Error(`status ${statusCode}`);
      return bytes;
    } catch (error) {
      const cause = `${address} did not finish a transfer (${messageOf(error)}).`;
      throw new CloudfsError('unavailable', `${cause} See \`cloudfs status\`, and that host's log.`);
    }
  }

  async #persist(attempt: () => Promise<Buffer>): Promise<Buffer> {
    for (let deadline: number | undefined; ; await sleep(RETRY_MS)) {
      try {
        return await attempt();
      } catch (error) {
        this.signal.throwIfAborted();
        this.#address = undefined;
        deadline ??= performance.now() + PATIENCE_MS;
        if (!['unavailable', 'not-primary'].includes(codeOf(error) ?? '') || performance.now() > deadline) throw error;
      }
    }
  }
}
