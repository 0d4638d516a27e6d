import { givenKey } from '../../node/api/cluster-key.ts';
import { CloudfsError } from '../../node/api/errors.ts';
import type { Credentials } from '../../node/api/link/link.ts';
import { openConnection } from '../connection.ts';
import type { ClusterFlags } from '../definition.ts';

/** A gateway talks to every replica, so it needs the cluster key. */
export async function credentialsFor(flags: ClusterFlags): Promise<{ address: string; credentials: Credentials }> {
  const { address } = await openConnection(flags);
  const key = await givenKey({ key: process.env.CLOUDFS_KEY || undefined, keyFile: flags.keyFile });
  if (!key) throw new CloudfsError('denied', 'Attaching takes the cluster key. Pass --key-file, or set CLOUDFS_KEY.');
  return {
    address,
    credentials: { key, encryption: process.env.CLOUDFS_PEER_ENCRYPTION === 'never' ? 'never' : 'auto' },
  };
}
