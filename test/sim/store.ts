import { compressSync } from 'lz4-napi';
import { CloudfsError } from '../../node/api/errors.ts';
import { wholeOf } from '../../node/store/store.ts';

const KEY = Buffer.alloc(32, 7);
const PAGE_NAMES = 5;
const TIMEOUT_MS = 2500;

/** An object store that all hosts share. A put or a delete that fails may still take effect, also much later. */
export class Store {
  /** The share of requests that fail at once, and of those that time out. */
  failing = 0;
  hanging = 0;
  latencyMs = 4;
  requests = { put: 0, get: 0, list: 0, delete: 0 };
  fetchedBytes = 0;
  /** Called when a put or a delete takes effect. */
  onChange = () => {};
  /** A request waits for what this returns. */
  gate = () => undefined;

  constructor(world, objects = new Map()) {
    Object.assign(this, { world, objects });
  }

  /** As it would be found if every host were lost now. */
  copy() {
    return new Store(this.world, new Map(this.objects));
  }

  names(prefix = '') {
    return [...this.objects.keys()].filter((name) => name.startsWith(prefix)).sort();
  }

  bytes(prefix = '') {
    return this.names(prefix).reduce((sum, name) => sum + this.objects.get(name).length, 0);
  }

  /** What a node on that host is given. */
  connect(machine) {
    const { process } = machine;
    const request = (...values) => this.#request(machine, process, ...values);
    const change = (kind, name, signal, action) =>
      request(kind, name, signal, () => {
        action();
        this.onChange(kind, name);
      });
    const names = (prefix) => this.names(prefix);
    const store = {
      url: 'sim://store',
      put: async (name, body, signal) => {
        const bytes = Buffer.isBuffer(body) ? body : await wholeOf(body);
        return change('put', name, signal, () => this.objects.set(name, Buffer.from(bytes)));
      },
      delete: (name, signal) => change('delete', name, signal, () => this.objects.delete(name)),
      get: (name, range, signal) =>
        request('get', name, signal, () => {
          const object = this.objects.get(name);
          if (!object) throw new CloudfsError('not-found', `The store has no object ${name}.`);
          const bytes = Buffer.from(range ? object.subarray(range.offset, range.offset + range.length) : object);
          this.fetchedBytes += bytes.length;
          return bytes;
        }),
      /** Backwards and in pages, so that it can miss both a name that is deleted meanwhile and its successor. */
      async *list(prefix, signal) {
        for (let page, before = '~'; !page || page.length === PAGE_NAMES; before = page[0]) {
          page = await request('list', prefix, signal, () =>
            names(prefix)
              .filter((name) => name < before)
              .slice(-PAGE_NAMES),
          );
          yield* page;
        }
      },
    };
    const keys = { current: async () => KEY, find: async () => KEY };
    return { store, keys, compress: async (frame) => compressSync(frame) };
  }

  async #request(machine, process, kind, name, signal, action) {
    const { random, scheduler } = this.world;
    if (machine.process !== process) return new Promise(() => {});
    this.requests[kind]++;
    await this.gate(kind, name, machine);
    const delayMs = random.between(0.2, 1) * this.latencyMs;
    const hangs = random.chance(this.hanging);
    const fails = hangs || random.chance(this.failing);
    return new Promise((resolve, reject) => {
      const answer = (afterMs, settle) => machine.after(afterMs, settle, process);
      const abort = () => reject(signal.reason);
      const done = (settle) => () => {
        signal?.removeEventListener('abort', abort);
        settle();
      };
      signal?.addEventListener('abort', abort);
      if (fails) {
        const failMs = hangs ? TIMEOUT_MS : delayMs;
        answer(
          failMs,
          done(() => reject(new CloudfsError('unavailable', 'The store is down.'))),
        );
        const isChange = kind === 'put' || kind === 'delete';
        if (isChange && random.chance(0.3)) scheduler.after(random.between(0, failMs + 300), action);
        return;
      }
      scheduler.after(delayMs, () => {
        try {
          const value = action();
          answer(
            delayMs,
            done(() => resolve(value)),
          );
        } catch (error) {
          answer(
            delayMs,
            done(() => reject(error)),
          );
        }
      });
    });
  }
}
