import { spawn, type ChildProcess } from 'node:child_process';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { atEnd } from './lifetime.ts';
import { waitFor } from './wait.ts';

/** The built command. */
export const CLOUDFS = [process.execPath, fileURLToPath(new URL('../../../dist/bin/cloudfs.js', import.meta.url))];

export interface RunOptions {
  /** Added to the test's own variables, less those of CloudFS. Undefined removes one. */
  env?: NodeJS.ProcessEnv;
  cwd?: string;
  /** Null leaves the standard input open. */
  input?: Buffer | string | null;
}

export interface Result {
  /** Null after a signal. */
  status: number | null;
  stdout: string;
  stderr: string;
}

export async function temporaryDirectory(): Promise<string> {
  const directory = await mkdtemp(join(tmpdir(), 'cloudfs-test-'));
  atEnd(() => rm(directory, { recursive: true, force: true }));
  return directory;
}

/** A program in a process group of its own, which is killed when the test ends. */
export class Program {
  stdout = '';
  stderr = '';
  running = true;
  /** Settles when everything that shares its output has ended, its children too. */
  readonly ended: Promise<Result>;
  readonly child: ChildProcess;

  constructor([command, ...args]: string[], { env, cwd, input }: RunOptions = {}) {
    const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith('CLOUDFS_'));
    // CloudFS stops when its IPC channel closes, so it cannot outlive a test run that is killed.
    const channel = args.some((arg) => arg.endsWith('/dist/bin/cloudfs.js')) ? (['ipc'] as const) : [];
    this.child = spawn(command, args, {
      cwd,
      env: { ...Object.fromEntries(inherited), ...env },
      detached: true,
      stdio: ['pipe', 'pipe', 'pipe', ...channel],
    });
    this.child.stdout?.setEncoding('utf8').on('data', (text) => (this.stdout += text));
    this.child.stderr?.setEncoding('utf8').on('data', (text) => (this.stderr += text));
    this.child.stdin?.on('error', () => undefined);
    if (input !== null) this.child.stdin?.end(input);
    this.child.on('error', (error) => (this.stderr += error.message));
    this.ended = new Promise((resolve) => {
      this.child.on('close', (status) => {
        this.running = false;
        resolve({ status, stdout: this.stdout, stderr: this.stderr });
      });
    });
    atEnd(() => this.kill());
  }

  /** Signals the whole process group. */
  signal(signal: NodeJS.Signals): void {
    try {
      if (this.running && this.child.pid) process.kill(-this.child.pid, signal);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'ESRCH') throw error;
    }
  }

  async kill(): Promise<void> {
    this.signal('SIGKILL');
    await this.ended;
  }

  /** Waits for `text` on either output, and fails if the program ends without it. */
  async printed(text: string): Promise<void> {
    const isThere = () => this.stdout.includes(text) || this.stderr.includes(text);
    await waitFor(() => isThere() || !this.running, 60_000);
    if (!isThere()) throw new Error(`It ended before it printed "${text}":\n${this.stderr}`);
  }
}

/** Runs a program to its end, whatever its exit status. */
export function run(command: string[], options?: RunOptions): Promise<Result> {
  return new Program(command, options).ended;
}

/** Runs a program that must succeed, and gives its standard output, trimmed. */
export async function output(command: string[], options?: RunOptions): Promise<string> {
  const { status, stdout, stderr } = await run(command, options);
  if (status !== 0) throw new Error(`${command.join(' ')} ended with status ${status}:\n${stdout}${stderr}`);
  return stdout.trim();
}
