import { Client } from '../../../node/host/client.ts';
import { ClusterKey } from '../../../node/host/cluster-key.ts';
import { readHostId } from '../../../node/host/identity.ts';
import { atEnd } from './lifetime.ts';
import { NbdClient } from './nbd-client.ts';
import { CLOUDFS, output, Program, run, type Result, type RunOptions } from './processes.ts';

export const KEY = 'a cluster key for tests only';

export type Role = 'node' | 'replicator';
const ROLES: Role[] = ['node', 'replicator'];

export interface HostOptions {
  /** Settings, as `CLOUDFS_<SECTION>_<KEY>` variables. The log level must stay at `info` or below. */
  env?: NodeJS.ProcessEnv;
  /** Goes before the host's processes and commands, to run them in a network namespace. */
  prefix?: string[];
  listen?: string;
  join?: string[];
  data?: string;
  /** Runs `cloudfs node` and `cloudfs replicator` in place of `cloudfs up`, so that one can stay down. */
  separate?: boolean;
  /** Serves NFS and 9P as well. */
  files?: boolean;
  /** Another build of `cloudfs`, for the host and its commands. */
  program?: string[];
}

/** A real host. Its options and ports may be changed between starts. */
export class Host {
  /** Known once it has started. */
  id = '';
  readonly #programs = new Map<Role | 'up', Program>();
  readonly #everyProgram: Program[] = [];
  readonly #client = new Client({ key: new ClusterKey(KEY), encryption: 'auto' });

  constructor(
    public data: string,
    public port: number,
    readonly options: HostOptions,
  ) {
    atEnd(() => this.#client.close());
  }

  get hostname(): string {
    return this.options.listen ?? '127.0.0.1';
  }

  get address(): string {
    return `${this.hostname}:${this.port}`;
  }

  get nbdPort(): number {
    return this.port + 2;
  }

  get nfsPort(): number {
    return this.port + 3;
  }

  get ninepPort(): number {
    return this.port + 4;
  }

  get url(): string {
    return `http://${this.address}`;
  }

  get replicatorUrl(): string {
    return `http://${this.hostname}:${this.port + 1}`;
  }

  get log(): string {
    return this.#everyProgram.map(({ stderr }) => stderr).join('');
  }

  /** The replicator's procedures: much quicker than a command, but not for a host in a namespace. */
  get api() {
    return this.#client.cluster({ address: this.address });
  }

  get node() {
    return this.#client.node({ address: this.address });
  }

  nbdUrl(name: string): string {
    return `nbd://${this.hostname}:${this.nbdPort}/${name}`;
  }

  connect(name: string): Promise<NbdClient> {
    return NbdClient.open({ host: this.hostname, port: this.nbdPort }, name);
  }

  /** The version of each local replica, by disk ID. */
  async heads(): Promise<Record<string, string>> {
    const lines = (await (await fetch(`${this.url}/heads`)).text()).split('\n').filter(Boolean);
    return Object.fromEntries(lines.map((line) => line.split(':')));
  }

  /** Runs a command against this host, whatever its exit status. */
  run(args: string[], options?: RunOptions): Promise<Result> {
    return run(this.#command(args), { ...options, env: { ...this.commandEnv, ...options?.env } });
  }

  /** Runs a command that must succeed, and gives its standard output, trimmed. */
  cli(...args: string[]): Promise<string> {
    return output(this.#command(args), { env: this.commandEnv });
  }

  async json(...args: string[]) {
    return JSON.parse(await this.cli(...args, '--json'));
  }

  /** By a command only where `api` cannot reach. */
  info(disk: string) {
    return this.options.prefix ? this.json('info', disk) : this.api('info', { disk });
  }

  get commandEnv(): NodeJS.ProcessEnv {
    return { CLOUDFS_KEY: KEY, ...this.options.env, CLOUDFS_HOST: this.address };
  }

  /** Starts a process without waiting for it, for a test that expects it to fail. */
  spawn(command: Role | 'up' = 'up'): Program {
    const joins = (this.options.join ?? []).flatMap((address) => ['--join', address]);
    const ports = ['--port', `${this.port}`, '--nbd-port', `${this.nbdPort}`];
    const args = [command, '--data', this.data, '--listen', this.hostname, ...ports, ...joins];
    const files = this.options.files && {
      CLOUDFS_NFS_PORT: `${this.nfsPort}`,
      CLOUDFS_NINEP_PORT: `${this.ninepPort}`,
    };
    const program = new Program(this.#command(args), { env: { ...files, ...this.commandEnv } });
    this.#programs.set(command, program);
    this.#everyProgram.push(program);
    return program;
  }

  /** Waits until it is ready, and rejects with its log if it exits. Only a `separate` host takes a role. */
  async start(role?: Role): Promise<void> {
    const ready = (command: Role | 'up') =>
      this.spawn(command).printed(`The ${command === 'node' ? 'node' : 'replicator'} listens`);
    await Promise.all(this.#commandsFor(role).map(ready));
    this.id = (await readHostId(this.data)) ?? '';
  }

  /** The process that last logged as that role. */
  pid(role: Role): number {
    const match = [...this.log.matchAll(new RegExp(`"pid":(\\d+),"name":"${role}"`, 'g'))].at(-1);
    if (!match) throw new Error(`The ${role} has logged nothing.`);
    return Number(match[1]);
  }

  /** SIGSTOP, SIGCONT or any other, to all of the host's processes or to one. `up` restarts one that dies. */
  signal(signal: NodeJS.Signals, role?: Role): void {
    if (role) process.kill(this.pid(role), signal);
    else for (const program of this.#programs.values()) program.signal(signal);
  }

  /** kill -9. */
  async kill(role?: Role): Promise<void> {
    await Promise.all(this.#commandsFor(role).map((command) => this.#programs.get(command)?.kill()));
  }

  /** SIGTERM, and waits for the end. */
  async stop(role?: Role): Promise<void> {
    const programs = this.#commandsFor(role).flatMap((command) => this.#programs.get(command) ?? []);
    for (const { child } of programs) child.kill('SIGTERM');
    await Promise.all(programs.map(({ ended }) => ended));
  }

  async restart(role?: Role): Promise<void> {
    await this.stop(role);
    await this.start(role);
  }

  #commandsFor(role: Role | undefined): (Role | 'up')[] {
    if (this.options.separate) return role ? [role] : ROLES;
    if (role) throw new Error('Only a host with `separate: true` can start or stop one process. Or use signal().');
    return ['up'];
  }

  #command(args: string[]): string[] {
    return [...(this.options.prefix ?? []), ...(this.options.program ?? CLOUDFS), ...args];
  }
}
