import { join } from 'node:path';
import { onTestFailed } from 'vitest';
import { Host, type HostOptions } from './host.ts';
import { sharedByFile } from './lifetime.ts';
import { reservePorts } from './ports.ts';
import { temporaryDirectory } from './processes.ts';
import { waitFor } from './wait.ts';

export { Host, KEY, type HostOptions } from './host.ts';
export { needs, skipUnless } from './needs.ts';
export { CLOUDFS, output, Program, run, temporaryDirectory } from './processes.ts';
export { waitFor } from './wait.ts';

const LOG_TAIL = 6000;

/** Real hosts, which last until the end of the test that made them. */
export class Cluster {
  readonly hosts: Host[] = [];

  /** `directory` holds the hosts' data, and has room for the test's own files. */
  constructor(
    readonly directory: string,
    private readonly common: HostOptions,
  ) {}

  /** Prints the hosts' logs if the present test fails. */
  explainFailure(): void {
    onTestFailed(() => {
      for (const host of this.hosts) console.error(`--- ${host.address} ${host.id}\n${host.log.slice(-LOG_TAIL)}`);
    });
  }

  /** A host that is not started yet. Unless told otherwise, it joins the first one. */
  async newHost(own: HostOptions = {}): Promise<Host> {
    const port = await reservePorts();
    const first = this.hosts.slice(0, 1).map(({ address }) => address);
    const options = { join: first, ...this.common, ...own, env: { ...this.common.env, ...own.env } };
    const host = new Host(options.data ?? join(this.directory, `host${this.hosts.length}`), port, options);
    this.hosts.push(host);
    return host;
  }

  /** Starts hosts, by default all, and waits until each sees the others. */
  async start(hosts = this.hosts): Promise<void> {
    await Promise.all(hosts.map((host) => host.start()));
    await this.acquainted(hosts);
  }

  async acquainted(hosts = this.hosts): Promise<void> {
    for (const host of hosts) {
      await waitFor(async () => {
        const known: { id: string; state: string }[] = host.options.prefix
          ? await host.json('hosts')
          : await (await fetch(`${host.replicatorUrl}/peers`)).json();
        return hosts.every((other) => known.some(({ id, state }) => id === other.id && state === 'up'));
      });
    }
  }

  /** By its ID, as in `info`'s `primary`. */
  host(id: string | null): Host {
    const host = this.hosts.find((candidate) => candidate.id === id);
    if (!host) throw new Error(`There is no host ${id}.`);
    return host;
  }
}

/** Starts a number of hosts, or one for each set of options. Call it inside a test. */
export async function startCluster(hosts: number | HostOptions[], common: HostOptions = {}): Promise<Cluster> {
  const cluster = new Cluster(await temporaryDirectory(), common);
  cluster.explainFailure();
  for (const own of typeof hosts === 'number' ? Array(hosts).fill({}) : hosts) await cluster.newHost(own);
  await cluster.start();
  return cluster;
}

/** One cluster for the tests of a file that stop no host. Call it at the top, and what it gives inside each test. */
export function sharedCluster(hosts: number | HostOptions[], common: HostOptions = {}): () => Promise<Cluster> {
  const shared = sharedByFile(() => startCluster(hosts, common));
  let uses = 0;
  return async () => {
    const cluster = await shared();
    if (uses++ > 0) cluster.explainFailure();
    return cluster;
  };
}
