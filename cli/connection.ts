import { setTimeout as sleep } from 'node:timers/promises';
import { addressSchema, DEFAULT_PORT } from '../node/api/address.ts';
import { Client, type Call } from '../node/api/client.ts';
import { givenKey } from '../node/api/cluster-key.ts';
import type { ClusterProcedures } from '../node/api/cluster-procedures.ts';
import { CloudfsError, codeOf } from '../node/api/errors.ts';
import { checked } from './arguments.ts';
import type { ClusterFlags } from './definition.ts';

const REPLICATOR_WAIT_MS = 10_000;
const RETRY_MS = 100;

export interface Connection {
  /** The node's `ADDR:PORT`. */
  address: string;
  client: Client;
  call: Call<ClusterProcedures>;
}

function isRefused(error: unknown): boolean {
  return error instanceof CloudfsError && codeOf(error.cause) === 'ECONNREFUSED';
}

/** A refused call was never sent, so it is safe to try again while the replicator beside a running node starts. */
export function connectionTo(address: string, client: Client): Connection {
  const cluster = client.cluster({ address });
  const call: Call<ClusterProcedures> = async (name, input, options) => {
    const deadline = performance.now() + REPLICATOR_WAIT_MS;
    for (;;) {
      try {
        return await cluster(name, input, options);
      } catch (error) {
        if (!isRefused(error)) throw error;
      }
      const health = { method: 'GET', path: '/health', timeoutMs: REPLICATOR_WAIT_MS } as const;
      await (await client.request({ address }, 'node', health)).body.dump();
      if (performance.now() > deadline) {
        throw new CloudfsError(
          'unavailable',
          `The node at ${address} runs without its replicator. Start \`cloudfs replicator\` there, or name another --host.`,
        );
      }
      await sleep(RETRY_MS);
    }
  };
  return { address, client, call };
}

export async function openConnection({ host, keyFile }: ClusterFlags): Promise<Connection> {
  const { env } = process;
  const named = host ?? (env.CLOUDFS_HOST || `127.0.0.1:${DEFAULT_PORT}`);
  const address = checked(host === undefined ? 'CLOUDFS_HOST' : '--host', named, addressSchema);
  const key = await givenKey({
    key: env.CLOUDFS_KEY || env.CLOUDFS_CLUSTER_KEY || undefined,
    keyFile: keyFile ?? (env.CLOUDFS_CLUSTER_KEY_FILE || undefined),
  });
  // With `never`, the host decides.
  const encryption = env.CLOUDFS_PEER_ENCRYPTION === 'never' ? 'never' : 'auto';
  return connectionTo(address, new Client(key && { key, encryption }));
}
