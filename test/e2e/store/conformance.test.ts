import { randomBytes } from 'node:crypto';
import pLimit from 'p-limit';
import { expect, test } from 'vitest';
import { listed, open, PLACES } from './stores.ts';

/** More than a page of each store's listing. A directory has no pages. */
const MANY = { directory: 20, azure: 1001, s3: 1001, rados: 257 };

/** With a `fault`, it stops in the middle. */
function inPieces(bytes, fault?) {
  async function* pieces() {
    yield bytes.subarray(0, 100_000);
    if (fault) throw fault;
    yield bytes.subarray(100_000);
  }
  return { length: bytes.length, [Symbol.asyncIterator]: pieces };
}

for (const [kind, makePlace] of Object.entries(PLACES)) {
  test(`${kind} conforms to the store interface`, async (context) => {
    const place = await makePlace(context);
    const store = open(place, { timeoutMs: 30_000, backOffMs: 1, tries: 2 });
    const large = randomBytes(9 * 2 ** 20 + 1);

    expect(await listed(store)).toEqual([]);
    await expect(store.get('a/large')).rejects.toMatchObject({ code: 'not-found' });
    await expect(store.get('a/large', { offset: 1, length: 1 })).rejects.toMatchObject({ code: 'not-found' });
    await store.delete('a/large');

    await store.put('a/large', inPieces(large));
    await expect(store.put('broken', inPieces(large, new Error('It broke.')))).rejects.toThrow('It broke');
    await store.put('a/b/small.1', Buffer.from('a first and longer content'));
    await store.put('a/b/small.1', Buffer.from('small'));
    await store.put('ab', Buffer.alloc(0));
    expect((await store.get('a/large')).equals(large)).toBe(true);
    expect(`${await store.get('a/b/small.1')}`).toBe('small');
    expect(await store.get('ab')).toHaveLength(0);

    const end = large.length;
    for (const [offset, length] of [
      [0, 1],
      [4097, 70_000],
      [end - 3, 3],
      [end - 3, 100],
      [end, 1],
      [end + 100, 1],
    ]) {
      const part = await store.get('a/large', { offset, length });
      expect(part.equals(large.subarray(offset, offset + length)), `${length} bytes from ${offset}`).toBe(true);
    }

    expect(await listed(store)).toEqual(['a/b/small.1', 'a/large', 'ab']);
    expect(await listed(store, 'a/')).toEqual(['a/b/small.1', 'a/large']);
    expect(await listed(store, 'a/l')).toEqual(['a/large']);
    expect(await listed(store, 'none/')).toEqual([]);
    expect(await listed(open({ ...place, url: `${place.url}/a` }))).toEqual(['b/small.1', 'large']);

    await store.delete('a/large');
    await expect(store.get('a/large')).rejects.toMatchObject({ code: 'not-found' });
    expect(await listed(store, 'a/')).toEqual(['a/b/small.1']);

    await expect(store.put('late', large, AbortSignal.abort())).rejects.toMatchObject({ code: 'unavailable' });
    await expect(store.put('../outside', large)).rejects.toMatchObject({ code: 'invalid' });

    const names = Array.from({ length: MANY[kind] }, (_, index) => `many/${index}`);
    const limit = pLimit(16);
    await Promise.all(names.map((name) => limit(() => store.put(name, Buffer.from(name)))));
    expect(await listed(store, 'many/')).toEqual(names.sort());

    // A wrong address must never pass for an empty store, or for an object that is gone.
    const absent = open({ ...place, url: place.absent });
    const calls = [() => absent.get('ab'), () => absent.put('ab', large.subarray(0, 9)), () => absent.delete('ab')];
    for (const call of [...calls, () => listed(absent)]) {
      await expect(call()).rejects.toMatchObject({ code: 'invalid', message: expect.stringContaining('Make the') });
    }
  });
}
