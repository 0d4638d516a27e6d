import { randomUUID } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { Program, run, temporaryDirectory } from './processes.ts';

/** Reads no configuration file and uses no proxy. */
export const CURL = ['curl', '-q', '-sS', '--noproxy', '*'];

/** Runs curl, with `input` on its standard input. The status and headers are those of the last answer. */
export async function curl(args: string[], input?: Buffer) {
  const file = join(await temporaryDirectory(), randomUUID());
  const { status: exit, stdout, stderr } = await run([...CURL, '-D', '-', '-o', file, ...args], { input });
  const [first = '', ...lines] = stdout.trim().split('\r\n\r\n').at(-1)?.split('\r\n') ?? [];
  const headers = Object.fromEntries(
    lines.map((line) => line.split(/: (.*)/)).map(([name, value]) => [name.toLowerCase(), value]),
  );
  const body = await readFile(file).catch(() => Buffer.alloc(0));
  return { exit, stderr, status: Number(first.split(' ')[1]), headers, body, text: body.toString('latin1') };
}

/** `curl FROM | curl -T - TO`, in a shell. */
export function pipe(from: string, to: string): Program {
  const script = 'from=$1 to=$2; shift 2; "$@" -fN "$from" | "$@" --fail-with-body -T - "$to"';
  return new Program(['bash', '-o', 'pipefail', '-c', script, 'pipe', from, to, ...CURL]);
}
