import { setMaxListeners } from 'node:events';
import pLimit from 'p-limit';
import type * as z from 'zod';
import { CloudfsError, codeOf } from '../api/errors.ts';
import { parseJson } from '../platform/format.ts';
import type { Host } from '../replica/host.ts';
import type { SealedStore } from '../store/sealed-store.ts';
import { listTwice } from '../store/store.ts';

const PARALLEL_DELETES = 8;
const PROBE_MS = 4000;

export function unlessMissing(error: unknown): undefined {
  if (codeOf(error) !== 'not-found') throw error;
}

/** The host's store, for one job. Once `signal` is aborted, every call fails. */
export class Bucket {
  constructor(
    private readonly host: Host,
    private readonly signal?: AbortSignal,
  ) {
    // Every request in flight listens.
    if (signal) setMaxListeners(Infinity, signal);
  }

  get sealed(): SealedStore {
    this.signal?.throwIfAborted();
    if (this.host.objects) return this.host.objects;
    throw new CloudfsError('failed', 'A host has no object store. Set store.url and store.password on every host.');
  }

  /** Resolves with the object's size in the store. */
  async put(name: string, content: Buffer): Promise<number> {
    return this.sealed.put(name, content, this.signal);
  }

  async get(name: string, storedBytes?: number): Promise<Buffer> {
    return this.sealed.get(name, this.signal, storedBytes);
  }

  async putJson(name: string, value: object): Promise<void> {
    await this.put(name, Buffer.from(JSON.stringify(value)));
  }

  async getJson<Schema extends z.ZodType>(schema: Schema, name: string): Promise<z.output<Schema>> {
    return parseJson(schema, await this.get(name), `The object ${name}`);
  }

  /** In ascending order. */
  async list(prefix: string): Promise<string[]> {
    const names: string[] = [];
    for await (const name of this.sealed.store.list(prefix, this.signal)) names.push(name);
    return names.sort();
  }

  /** For finding the newest manifest or claim, which one listing may miss. */
  async listTwice(prefix: string): Promise<string[]> {
    return listTwice(this.sealed.store, prefix, this.signal);
  }

  async delete(names: string[]): Promise<void> {
    const limit = pLimit(PARALLEL_DELETES);
    const deletes = names.map((name) => limit(() => this.sealed.store.delete(name, this.signal)));
    await Promise.all(deletes).finally(() => limit.clearQueue());
  }
}

/** Shows that the store answers, takes writes from this host, and opens with its password. */
export function probeStore(host: Host): Promise<void> {
  const bucket = new Bucket(host);
  const name = `probes/${host.id}`;
  return new Promise((resolve, reject) => {
    const { url } = bucket.sealed.store;
    const timer = host.platform.clock.after(PROBE_MS, () =>
      reject(new CloudfsError('unavailable', `The store ${url} does not answer. Check it, and the way to it.`)),
    );
    bucket
      .put(name, Buffer.from(name))
      .then(() => bucket.delete([name]))
      .finally(() => timer.cancel())
      .then(resolve, reject);
  });
}
