import { expect, test } from 'vitest';
import { BlockMap } from '../../../../node/engine/map/block-map.ts';
import { Storage } from '../../../../node/engine/storage.ts';
import { story } from '../../story.ts';

/** A storage with nothing in it, and a commit for it whose pages take several batches. */
async function emptyStorage(host) {
  const storage = new Storage(host.node.host.resources, '/erased', 'erased');
  const map = new BlockMap(storage.pages, 0);
  map.set(0, 16 * 256, 4096, 4096, () => 1);
  map.freeze();
  const { root, pages } = await host.call(() => map.frozenPages());
  const commit = () => storage.commit((manifest) => ({ manifest: { ...manifest, incoming: [root] }, pages }));
  const keys = () => [...host.disk.database.keys()].filter((key) => key.includes('/erased/'));
  return { storage, commit, keys };
}

test('erasing a storage frees the pages of a commit that is under way', () =>
  story({ hosts: 1 }, async (_, host) => {
    const { storage, commit, keys } = await emptyStorage(host);
    await host.call(() => Promise.all([commit(), storage.erase()]));
    expect(keys()).toEqual([]);
  }));

test('erasing a storage frees the pages of a first commit that was cut short', () =>
  story({ hosts: 1 }, async (_, host) => {
    const { storage, commit, keys } = await emptyStorage(host);
    let batches = 0;
    host.disk.onOperation = () => ++batches === 2 && (host.disk.room = 'dry');
    await expect(host.call(commit)).rejects.toMatchObject({ code: 'no-space' });
    expect(keys().length).toBeGreaterThan(1);
    await host.call(() => storage.erase());
    expect(keys()).toEqual([]);
  }));
