import { randomBytes } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { CloudfsError, codeOf } from '../api/errors.ts';
import { damaged } from '../platform/format.ts';
import { Serial } from '../platform/serial.ts';
import { KEY_BYTES } from './cipher.ts';
import { keyIdOf } from './sealed.ts';
import { listTwice, type Store } from './store.ts';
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
  /** Tries that have failed. Argon2 is too costly to repeat at every read. */
  readonly #refused = new LRUCache<string, true>({ max: 256 });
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

  /** For after another host has changed the password. */
  usePassword(password: string): void {
    this.password = password;
  }

  /**
   * Wraps every key under the new password, and only then deletes the wrappings from before. So at any moment one of the
   * two passwords opens all keys, and after a crash the same call finishes the job.
   */
  changePassword(password: string): Promise<void> {
    return this.#serial.run(async () => {
      let before = await this.#list();
      if (before.size === 0) before = await this.#choose().then(() => this.#list());
      const keys = [];
      for (const id of before.keys()) keys.push(await this.#open(id, before, [this.password, password]));
      for (const key of keys) await this.#add(key, password);
      this.password = password;
      // Never one that has appeared since: of two changes at once, each would delete the other's.
      for (const name of [...before.values()].flat()) await this.store.delete(name);
    });
  }

  async #choose(): Promise<Buffer> {
    let wrappings = await this.#list();
    if (wrappings.size === 0) {
      await this.#add(randomBytes(KEY_BYTES), this.password);
      wrappings = await this.#list();
    }
    // Always the lowest, so that of two passwords that raced for an empty store, one is refused.
    const [lowest] = wrappings.keys();
    if (lowest !== undefined) return this.#open(lowest, wrappings);
    throw new CloudfsError('unavailable', `${this.store.url} does not list the key that it has just been given.`);
  }

  async #list(): Promise<Wrappings> {
    const wrappings: Wrappings = new Map();
    for (const name of await listTwice(this.store, 'keys/')) {
      const id = WRAPPING.exec(name)?.[1];
      if (id !== undefined) wrappings.set(id, [...(wrappings.get(id) ?? []), name]);
    }
    return wrappings;
  }

  /** Reads the wrapping back, since all the data depends on it. */
  async #add(key: Buffer, password: string): Promise<void> {
    const [name, wrapped] = [`keys/${keyIdOf(key)}.${randomBytes(8).toString('hex')}`, await wrapKey(key, password)];
    await this.store.put(name, wrapped);
    if (!(await this.#read(name)).equals(wrapped)) throw damaged(`${this.store.url} does not keep what it is given.`);
    this.#opened.set(keyIdOf(key), key);
  }

  /** `not-found` would be taken to speak of the caller's object. */
  async #read(name: string): Promise<Buffer> {
    try {
      return await this.store.get(name);
    } catch (error) {
      if (codeOf(error) !== 'not-found') throw error;
      throw new CloudfsError('unavailable', `The password of ${this.store.url} is being changed. Try again.`);
    }
  }

  async #open(id: string, wrappings: Wrappings, passwords = [this.password]): Promise<Buffer> {
    const { url } = this.store;
    const known = this.#opened.get(id);
    if (known) return known;
    let failure: unknown = damaged(`${url} has lost the key keys/${id}. Put it back from a backup of the store.`);
    for (const name of wrappings.get(id) ?? []) {
      for (const password of passwords) {
        try {
          const key = await this.#unwrap(name, password);
          if (key && keyIdOf(key) !== id) throw damaged(`The key ${name} in ${url} has been swapped for another.`);
          if (key) this.#opened.set(id, key);
          if (key) return key;
          failure = new CloudfsError('denied', `The password for ${url} is wrong. Correct store.password.`);
        } catch (error) {
          if (codeOf(error) !== 'damaged') throw error;
          if (codeOf(failure) !== 'denied') failure = error;
        }
      }
    }
    throw failure;
  }

  async #unwrap(name: string, password: string): Promise<Buffer | undefined> {
    const attempt = `${name} ${password}`;
    if (this.#refused.has(attempt)) return undefined;
    const key = await unwrapKey(await this.#read(name), password, `The key ${name} in ${this.store.url}`);
    if (!key) this.#refused.set(attempt, true);
    return key;
  }
}
