import type { Readable } from 'node:stream';
import type { Client } from '../api/client.ts';
import type { DiskId } from '../api/ids.ts';
import type { Directory } from './directory.ts';

const OPEN_MS = 5000;
const RETRY_MS = 1000;

/** Has one node count the disk as in use: the home host's, and another's while that one is down. */
export class Hold {
  /** The answer to `GET /hold`, which never ends. */
  #held: Readable | undefined;
  #retry: NodeJS.Timeout | undefined;
  #renewing = false;
  #closed = false;

  constructor(
    private readonly client: Client,
    private readonly directory: Directory,
    private readonly disk: DiskId,
  ) {}

  /** Resolves after the first attempt, and goes on until `close`. */
  start(): Promise<void> {
    return this.#renew();
  }

  close(): void {
    this.#closed = true;
    clearTimeout(this.#retry);
    this.#held?.destroy();
  }

  async #renew(): Promise<void> {
    if (this.#renewing) return;
    this.#renewing = true;
    clearTimeout(this.#retry);
    const isHome = await this.#take();
    this.#renewing = false;
    if (!this.#closed && !(isHome && this.#held)) this.#retry = setTimeout(() => void this.#renew(), RETRY_MS);
  }

  /** Says whether the home host took it. A hold elsewhere ends only then. */
  async #take(): Promise<boolean> {
    const request = { method: 'GET', path: `/hold?${this.disk}`, timeoutMs: OPEN_MS } as const;
    for (const [index, target] of this.directory.targets.entries()) {
      if (this.#closed || (index > 0 && this.#held)) break;
      const body = (await this.client.request(target, 'node', request).catch(() => undefined))?.body;
      if (!body || body.destroyed) continue;
      this.#held?.destroy();
      this.#held = body;
      body.resume().once('close', () => this.#lost(body));
      return index === 0;
    }
    return false;
  }

  #lost(body: Readable): void {
    if (this.#held !== body) return;
    this.#held = undefined;
    void this.#renew();
  }
}
