import type { ClusterKey } from './api/cluster-key.ts';
import { CloudfsError } from './api/errors.ts';
import type { Handlers } from './api/procedures.ts';
import type { Settings } from './api/settings.ts';
import type { StoreProcedures } from './api/store-procedures.ts';
import { endpointOf } from './api/store-url.ts';
import { fetchSome } from './publish/fetching.ts';
import type { Library } from './publish/library.ts';
import { notPrimary } from './replica/primary.ts';
import type { StorageNode } from './storage-node.ts';
import type { Keyring } from './store/keyring.ts';

interface Parts {
  settings: Settings;
  key: ClusterKey;
  keys: Keyring | undefined;
  library: Library;
  storage: StorageNode;
}

export function storeHandlers({ settings, key, keys, library, storage }: Parts): Handlers<StoreProcedures> {
  return {
    publishing: () => ({
      secret: key.derive('publishing').toString('hex'),
      endpoint: endpointOf(settings.store),
    }),
    describe: async (input) => {
      const { kind, size, version } = await library.describe(input.url);
      return { kind, size, version };
    },
    fetch: async ({ disk }) => {
      const primary = storage.replicas.get(disk)?.consensus?.primary;
      if (!primary) throw notPrimary();
      return { next: await fetchSome(primary) };
    },
    changePassword: async ({ password }) => {
      if (!keys) throw new CloudfsError('invalid', 'This host has no store.url, so there is no password to change.');
      await keys.changePassword(password);
      return {};
    },
    usePassword: ({ password }) => {
      keys?.usePassword(password);
      return {};
    },
  };
}
