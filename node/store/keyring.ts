import { randomBytes } from 'node:crypto';
import { CloudfsError, codeOf } from '../api/errors.ts';
import { damaged } from '../platform/format.ts';
import { Serial } from '../platform/serial.ts';
import { KEY_BYTES } from './cipher.ts';
import { keyIdOf } from './sealed.ts';
import type { Store } from './store.ts';
import { unwrapKey, wrapKey } from './wrapping.ts';

/** A store's data keys. Calls fail with `denied` for a wrong password, or as the store does. */
export interface Keys {
  /** The key for new objects. In an empty store, this makes one. */
  current(): Promise<Buffer>;
  find(id: string): Promise<Buffer>;
}

/** `keys/ID.NONCE` is the data key of that ID under one password. */
const WRAPPING = /^keys\/([0-9a-f]{16})\.[0-9a-f]{16}$/;

/** The names of each key's wrappings, lowest ID first. */
type Wrappings = Map<string, string[]>;

/**
 * The data keys, kept wrapped in the store itself. Hosts that find a store empty in the same moment each add a key. None
 * is ever dropped, and every object names its own, so the race needs no winner.
 */
export class Keyring implements Keys {
  readonly #opened = new Map<string, Buffer>();
  readonly #serial = new Serial();
  #current: Buffer | undefined;

  constructor(
    private readonly store: Store,
    private password: string,
  ) {}

  async current(): Promise<Buffer> {
    return this.#current ?? this.#serial.run(async () => (this.#current ??= await this.#choose()));
  }

  async find(id: string): Promise<Buffer> {
    return (
      this.#opened.get(id) ?? this.#serial.run(async () => this.#opened.get(id) ?? this.#open(id, await this.#list()))
    );
  }

  async #choose(): Promise<Buffer> {
    const wrappings = await this.#list();
    // Always the lowest, so that of two passwords that raced for an empty store, one is refused.
    const [lowest] = wrappings.keys();
    if (lowest !== undefined) return this.#open(lowest, wrappings);
    const key = randomBytes(KEY_BYTES);
    await this.#add(key, this.password);
    const after = await this.#list();
    const [winner = keyIdOf(key)] = after.keys();
    this.#opened.set(keyIdOf(key), key);
    return this.#opened.get(winner) ?? this.#open(winner, after);
  }

  async #list(): Promise<Wrappings> {
    const names = [];
    for await (const { name } of this.store.list('keys/')) names.push(name);
    const wrappings: Wrappings = new Map();
    for (const name of names.sort()) {
      const id = WRAPPING.exec(name)?.[1];
      if (id !== undefined) wrappings.set(id, [...(wrappings.get(id) ?? []), name]);
    }
    return wrappings;
  }

  async #add(key: Buffer, password: string): Promise<void> {
    await this.store.put(`keys/${keyIdOf(key)}.${randomBytes(8).toString('hex')}`, await wrapKey(key, password));
  }

  async #open(id: string, wrappings: Wrappings): Promise<Buffer> {
    const { url } = this.store;
    let failure: unknown = damaged(`${url} has lost the key keys/${id}. Put it back from a backup of the store.`);
    for (const name of wrappings.get(id) ?? []) {
      try {
        const key = await unwrapKey(await this.store.get(name), this.password, `The key ${name} in ${url}`);
        if (key && keyIdOf(key) === id) {
          this.#opened.set(id, key);
          return key;
        }
        if (!key) failure = new CloudfsError('denied', `The password for ${url} is wrong. Correct store.password.`);
      } catch (error) {
        if (codeOf(error) !== 'damaged') throw error;
        failure = error;
      }
    }
    throw failure;
  }
}
