// The object store as one job uses it: sealed, cancellable, and with twins.
import { setMaxListeners } from 'node:events';
import pLimit from 'p-limit';
import type * as z from 'zod';
import { CloudfsError, codeOf } from '../../api/errors.ts';
import type { Host } from '../../replica/host.ts';
import { parseJson } from '../../platform/format.ts';
import type { SealedStore } from '../../platform/store/sealed-store.ts';
import { type ByteRange, listTwice } from '../../platform/store/store.ts';
import { TWIN } from './names.ts';

const PARALLEL_DELETES = 8;

export function unlessMissing(error: unknown): undefined {
  if (codeOf(error) !== 'not-found') throw error;
}

export function isLost(error: unknown): boolean {
  return codeOf(error) === 'not-found' || codeOf(error) === 'damaged';
}

export function unlessLost(error: unknown): undefined {
  if (!isLost(error)) throw error;
}

/** The host's store, for one job. Once `signal` is aborted, every call fails. */
export class Bucket {
  constructor(
    private readonly host: Pick<Host, 'objects'>,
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

  /** Puts the twin too. */
  async putTwice(name: string, content: Buffer): Promise<number> {
    const [storedBytes] = await Promise.all([this.put(name, content), this.put(name + TWIN, content)]);
    return storedBytes;
  }

  /** The object, or else its twin. Fails with `not-found` only if both are gone. */
  async getEither(name: string): Promise<Buffer> {
    try {
      return await this.get(name);
    } catch (error) {
      unlessLost(error);
      return this.get(name + TWIN).catch((also: unknown) => {
        throw codeOf(also) === 'not-found' ? error : also;
      });
    }
  }

  salvage(name: string, contentBytes: number): Promise<{ content: Buffer; gaps: ByteRange[] }> {
    return this.sealed.salvage(name, contentBytes, this.signal);
  }

  /** From the object, or else its twin. */
  async getJson<Schema extends z.ZodType>(schema: Schema, name: string): Promise<z.output<Schema>> {
    return parseJson(schema, await this.getEither(name), `The object ${name}`);
  }

  async putJson(name: string, value: object): Promise<void> {
    await this.put(name, Buffer.from(JSON.stringify(value)));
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
