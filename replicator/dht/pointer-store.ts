import { LRUCache } from 'lru-cache';
import type { HostId } from '../../node/api/ids.ts';
import type { Key } from './keys.ts';
import type { Pointer } from './transport.ts';

const MAX_POINTERS = 100_000;
const MAX_POINTERS_PER_KEY = 64;

export interface Kept {
  readonly pointer: Pointer;
  /** Hosts that are known to have it. */
  told: HostId[];
}

function sameSubject(a: Pointer, b: Pointer): boolean {
  return a.disk === b.disk && a.holder === b.holder;
}

/** The pointers that one host keeps, in memory only: its neighbours give them back after a restart. */
export class PointerStore {
  readonly #byKey = new LRUCache<Key, Kept[]>({ maxSize: MAX_POINTERS, sizeCalculation: (kept) => kept.length });

  /** Returns false if the same pointer or a newer one is here already. */
  put(kept: Kept): boolean {
    const { pointer } = kept;
    const filed = this.#byKey.get(pointer.key) ?? [];
    if (filed.some((old) => sameSubject(old.pointer, pointer) && old.pointer.stamp >= pointer.stamp)) return false;
    const others = filed
      .filter((old) => !sameSubject(old.pointer, pointer))
      .sort((a, b) => Number(a.pointer.withdrawn) - Number(b.pointer.withdrawn));
    this.#byKey.set(pointer.key, [kept, ...others].slice(0, MAX_POINTERS_PER_KEY));
    return true;
  }

  delete(kept: Kept): void {
    const { key } = kept.pointer;
    const rest = (this.#byKey.peek(key) ?? []).filter((other) => other !== kept);
    if (rest.length > 0) this.#byKey.set(key, rest);
    else this.#byKey.delete(key);
  }

  under(key: Key): Pointer[] {
    return (this.#byKey.get(key) ?? []).map((kept) => kept.pointer);
  }

  all(): Kept[] {
    return [...this.#byKey.values()].flat();
  }
}

/** The newest pointer on each subject, unless that one is a withdrawal. */
export function standing(pointers: Pointer[]): Pointer[] {
  const newest = new Map<string, Pointer>();
  for (const pointer of pointers.toSorted((a, b) => a.stamp - b.stamp)) {
    newest.set(pointer.key + pointer.disk + pointer.holder, pointer);
  }
  return [...newest.values()].filter((pointer) => !pointer.withdrawn);
}
