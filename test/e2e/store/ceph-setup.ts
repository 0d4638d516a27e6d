import { spawn, type ChildProcess } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { TestProject } from 'vitest/node';

const RIG = fileURLToPath(new URL('../../rigs/ceph', import.meta.url));
/** Ceph lasts until this script's input closes, which happens however the run ends. */
const KEEPER = 'trap "" PIPE; "$0" up "$1" 1 && echo up && read -r; tail "$1/up.log" >&2; "$0" down "$1"';

/** Vitest's global set-up. The first test that asks this server for Ceph starts it, and all share it. */
export default async function setUp(project: TestProject) {
  const directory = join(tmpdir(), `cloudfs-ceph-${randomUUID()}`);
  let keeper: ChildProcess | undefined;
  let ended: Promise<unknown> | undefined;
  let outcome: Promise<[status: number, text: string]> | undefined;

  function start(port: string) {
    const env = { ...process.env, CEPH_RIG_PORT: port };
    const child = (keeper = spawn('bash', ['-c', KEEPER, RIG, directory], { env, detached: true }));
    let errors = '';
    child.stderr.on('data', (text) => (errors += text));
    ended = once(child, 'exit');
    return new Promise<[number, string]>((resolve) => {
      child.stdout.once('data', () => resolve([200, join(directory, 'env')]));
      child.once('close', () => resolve([500, errors]));
    });
  }

  const server = createServer(async (request, response) => {
    const [status, text] = await (outcome ??= start(request.url.slice(1)));
    response.writeHead(status).end(text);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  project.provide('cephStarter', `http://127.0.0.1:${server.address().port}`);
  return async () => {
    server.close();
    keeper?.stdin?.end();
    await ended;
  };
}
