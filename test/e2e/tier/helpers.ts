import { createCipheriv } from 'node:crypto';
import { join } from 'node:path';
import { expect } from 'vitest';
import { type Host, output, temporaryDirectory, waitFor } from '../helpers/cluster.ts';

export const MiB = 2 ** 20;
export const SMALL_CACHE = { CLOUDFS_CACHE_DISK_SIZE: '10M', CLOUDFS_CACHE_MEMORY_SIZE: '16M' };
const DEPTH = 4;

/** A store that needs no server. */
export async function directoryStore() {
  const directory = await temporaryDirectory();
  return { directory, env: { CLOUDFS_STORE_URL: `file://${directory}`, CLOUDFS_STORE_PASSWORD: 'for tests only' } };
}

/** A MiB that does not compress, and is the same for the same number. */
export function piece(number: number): Buffer {
  const key = Buffer.alloc(16);
  key.writeUInt32LE(number);
  return createCipheriv('aes-128-ctr', key, Buffer.alloc(16)).update(Buffer.alloc(MiB));
}

/** Calls `job` with a client and each of `count` numbers, a few at a time. */
export async function forEachMib(host: Host, rev: string, count: number, job) {
  const client = await host.connect(rev);
  let next = 0;
  const work = async () => {
    while (next < count) await job(client, next++);
  };
  await Promise.all(Array.from({ length: DEPTH }, work));
  await client.flush();
  await client.disconnect();
}

export function fill(host: Host, disk: string, count: number) {
  return forEachMib(host, disk, count, (client, index) => client.write(index * MiB, piece(index)));
}

export function verify(host: Host, rev: string, count: number, expected = piece) {
  return forEachMib(host, rev, count, async (client, index) => {
    expect((await client.read(index * MiB, MiB)).equals(expected(index)), `MiB ${index} of ${rev}`).toBe(true);
  });
}

/** What a host's segments, cache and database take, in MiB. */
export async function localMib({ data }: Host): Promise<number> {
  const folders = ['disks', 'cache', 'level'].map((name) => join(data, name));
  // A file that goes while du looks at it makes du fail, but the total still stands.
  const lines = await output(['sh', '-c', 'du -scm "$@" 2>/dev/null; true', 'du', ...folders]);
  return parseInt(lines.split('\n').at(-1));
}

export async function tierOf(host: Host, disk: string) {
  return (await host.api('ls', {})).find(({ id }) => id === disk).tier;
}

/** As `cloudfs tier --wait`, without the start of a process. */
export async function store(host: Host, disk: string) {
  const { storedTo } = await host.api('tier', { disk });
  await waitFor(async () => (await host.api('progress', { disk, storedTo })).done);
}

/** As `cloudfs restore`, with one replica. */
export async function restore(host: Host, source: string, name?: string): Promise<string> {
  const { disk } = await host.api('restore', { disk: source, replicas: 1, name });
  await waitFor(async () => (await host.api('progress', { disk, storedTo: 0 })).done);
  return disk;
}

export async function primaryOf(hosts: Host[], disk: string): Promise<Host> {
  const { primary } = await waitFor(() => hosts[0].node('primary', { disk }));
  return hosts.find(({ id }) => id === primary);
}
