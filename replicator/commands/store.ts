import { sourceSchema } from '../../node/api/clone.ts';
import type { ClusterProcedures } from '../../node/api/cluster-procedures.ts';
import { CloudfsError, messageOf } from '../../node/api/errors.ts';
import type { HostId } from '../../node/api/ids.ts';
import type { Handlers } from '../../node/api/procedures.ts';
import type { Cluster } from '../cluster.ts';
import { newdisk } from './create.ts';
import { changePassword } from './password.ts';

/** Longer than a node waits for a source. */
const REMOTE = { timeoutMs: 240_000 } as const;

type StoreCommands = Pick<Handlers<ClusterProcedures>, 'publishing' | 'clone' | 'fetch' | 'changePassword'>;

/** The commands that concern published versions and the store's password. */
export function storeCommands(cluster: Cluster): StoreCommands {
  const { roster, calls, finder, primaries } = cluster;

  /** Any replica may become the primary, and the source that one host reads may be a path that another lacks. */
  const requireReach = (url: string, hosts: HostId[]): Promise<unknown> =>
    Promise.all(
      hosts.map((host) =>
        calls
          .store(host)('describe', { url }, REMOTE)
          .catch((error: unknown) => {
            const cause = `On ${roster.describe(host)}: ${messageOf(error)}`;
            throw new CloudfsError('failed', `No disk was made, since every host must reach the source. ${cause}`);
          }),
      ),
    );

  return {
    publishing: () => calls.store(roster.self)('publishing', {}),
    clone: async ({ url, ...disk }) => {
      const { kind, size, version } = await calls.store(roster.self)('describe', { url }, REMOTE);
      const source = sourceSchema.safeParse({ url, size }).data;
      if (!source) throw new CloudfsError('failed', 'A clone holds at most 512 TiB, and that version is larger.');
      const created = await newdisk(cluster, { ...disk, kind, size, source }, (hosts) => requireReach(url, hosts));
      return { ...created, version };
    },
    fetch: async ({ disk }) => {
      const view = await finder.disk(disk);
      const { kind, head } = view.best.log;
      const { next } = await primaries.ask(view, (host) => calls.store(host)('fetch', { disk: view.disk }, REMOTE));
      return { next, kind, size: head.size };
    },
    changePassword: ({ password }) => changePassword(cluster, password),
  };
}
