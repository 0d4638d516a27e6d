import { readdir, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import {
  CLOUDFS,
  KEY,
  needs,
  output,
  Program,
  run,
  startCluster,
  temporaryDirectory,
  waitFor,
} from '../helpers/cluster.ts';
import { reservePorts } from '../helpers/ports.ts';
import { failure } from './failure.ts';

test('up restarts a process that dies, and shows no key', async () => {
  const [host] = (await startCluster(1)).hosts;
  await host.api('newdisk', { replicas: 1, size: 4096, name: 'vm1' });
  for (const role of ['replicator', 'node'] as const) {
    const pid = host.pid(role);
    expect(await readFile(`/proc/${pid}/cmdline`, 'utf8')).not.toContain(KEY);
    host.signal('SIGKILL', role);
    await waitFor(() => host.pid(role) !== pid);
    expect(host.log).toContain(`The ${role} died of SIGKILL`);
  }
  await waitFor(async () => (await host.json('ls')).length === 1);
});

test("a --host that names the replicator's port is told so", async () => {
  const host = await (await startCluster(0, { separate: true })).newHost();
  await host.start('replicator');
  expect(await host.run(['ls', '--host', host.replicatorUrl])).toEqual(failure(1, 'A host has two ports'));
});

test('up and both its processes end together, however it is stopped', async () => {
  const host = await (await startCluster(0)).newHost();
  for (const [stop, status] of [
    [(up: Program) => up.child.kill('SIGKILL'), null],
    [(up: Program) => up.child.kill('SIGTERM'), 0],
    [(up: Program) => up.signal('SIGINT'), 0],
  ] as const) {
    const up = host.spawn();
    await up.printed('The replicator listens');
    stop(up);
    expect(await up.ended).toMatchObject({ status, stderr: expect.not.stringMatching(/again|Error|did not close/) });
  }
});

test('up gives the error of a process that cannot start, and nuke waits for a host to stop', async () => {
  const cluster = await startCluster(1);
  const [host] = cluster.hosts;
  const second = await cluster.newHost({ data: host.data });
  expect(await second.spawn().ended).toEqual(failure(1, `Another node is using ${host.data}`));
  const third = await cluster.newHost();
  third.port = host.port;
  expect(await third.spawn().ended).toEqual(failure(1, '--port'));

  const nuke = [...CLOUDFS, 'nuke', '--data', host.data];
  expect(await run([...nuke, '--yes'])).toEqual(failure(1, 'is running'));
  await host.stop();
  expect(await run(nuke)).toEqual(failure(2, '--yes'));
  await output([...nuke, '--yes']);
  expect(await readdir(host.data)).toEqual([]);
});

test('a replicator takes its ID and peers as arguments, and the rest from a file', async () => {
  const cluster = await startCluster(1);
  const [first] = cluster.hosts;
  const [id, port, file] = ['AB'.repeat(20), await reservePorts(), join(cluster.directory, 'second.toml')];
  await writeFile(
    file,
    `host = { data = "second", port = ${port} }\nnbd.port = ${port + 2}\ncluster.key = "\${SECRET}"`,
  );
  const start = (...args: string[]) => new Program([...CLOUDFS, ...args, '-c', file], { env: { SECRET: KEY } });
  await start('replicator', id, first.address).printed('listens');
  const node = start('node');
  await waitFor(async () =>
    (await first.api('hosts', {})).some((host) => host.id === id.toLowerCase() && host.state === 'up'),
  );
  node.child.kill('SIGTERM');
  expect((await node.ended).status).toBe(0);
});

test("the demo's commands work, and its data survives kill -9", async (context) => {
  needs(context, 'qemu-io', 'qemu-utils');
  needs(context, 'curl', 'curl');
  const [data, port] = [join(await temporaryDirectory(), "the demo's data"), await reservePorts()];
  const start = async () => {
    const demo = new Program([...CLOUDFS, 'demo', '--data', data, '--port', `${port}`, '--nbd-port', `${port + 8}`]);
    await demo.printed('Ctrl-C');
    return demo;
  };
  const first = await start();
  const commands = /Try these.*\n\n([^]*?)\n\n/.exec(first.stdout)?.[1] ?? '';
  expect(await output(['sh', '-ec', commands])).toMatch(/read 1048576[^]* second /);
  await first.kill();

  const second = await start();
  await output(['qemu-io', '-f', 'raw', '-c', 'read -P 42 0 1M', `nbd://127.0.0.1:${port + 9}/demo`]);
  second.signal('SIGINT');
  expect((await second.ended).status).toBe(0);
});
