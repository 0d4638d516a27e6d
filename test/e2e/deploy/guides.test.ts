import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { needs, type Program, waitFor } from '../helpers/cluster.ts';
import { blocksOf, type Login, logInToMachines } from './pages.ts';

// readme.test.ts runs the first guide. The others share one cluster here, in the order in which they use it up.
const PAGES = ['snapshots.md', 'backup.md', 'replace-host.md', 'failures.md'];
const DATA = 'write -P 7 0 1M';

/** Every command must succeed, but for one whose comment says that it exits with 1, which must do that. */
function strictly(block: string): string {
  return block.replace(/^(.*?) +# exits with 1.*$/gm, 'code=0; $1 || code=$?; [ $code = 1 ]');
}

/** For the test's own questions, since it costs far less than starting a command. */
async function call(machine: Login, name: string, input: object) {
  return JSON.parse(await machine.run(`curl -fsS --json '${JSON.stringify(input)}' 127.0.0.1:8091/api/${name}`));
}

test('the guides run as written', { timeout: 360_000 }, async (context) => {
  needs(context, 'curl', 'curl');
  needs(context, 'qemu-io', 'qemu-utils');
  const machines = await logInToMachines(context, 6);
  const [first, second, third, fourth, fifth, remote] = machines;
  const unread = PAGES.flatMap((page) => blocksOf(page));
  /** Runs the next block of the guides, on the machine that it names if it does, and gives its output. */
  const follow = (heading: string, anyHost = first) => {
    const block = unread.shift()!;
    expect(block.heading).toBe(heading);
    const machine = machines.find(({ address }) => block.text.startsWith(`# On ${address}\n`)) ?? anyHost;
    return machine.run(strictly(block.text));
  };

  const running = new Map<Login, Program>();
  const start = async (machine: Login, command: string) => {
    running.set(machine, machine.start(`${command} -c cloudfs.toml`));
    await running.get(machine)!.printed('The replicator listens');
  };
  const kill = (...doomed: Login[]) => Promise.all(doomed.map((machine) => running.get(machine)!.kill()));
  const sees = (state: string, hosts: Login[], observer = first) =>
    waitFor(async () => {
      const known = await call(observer, 'hosts', {});
      return hosts.every(({ address }) =>
        known.some((host) => host.address === `${address}:8090` && host.state === state),
      );
    });
  const info = () => call(first, 'info', { disk: 'vm1' });
  const replicas = async () => (await info()).replicas.map(({ address }) => address.split(':')[0]).sort();
  const hasData = (image: string, machine = first) =>
    machine.run(`qemu-io -r -f raw -c '${DATA.replace('write', 'read')}' ${image}`);

  // The cluster of the first guide, with the settings that the backup guide asks for.
  const [{ text: settings }] = blocksOf('backup.md', 'toml');
  await Promise.all(machines.map(({ home }) => writeFile(join(home, 'cloudfs.toml'), settings, { mode: 0o600 })));
  await first.run(`mkdir -p ${/file:\/\/(\/mnt\/[^"]*)/.exec(settings)![1]}`);
  await start(first, 'cloudfs up --data /var/lib/cloudfs --listen 10.0.0.1');
  const invitation = await first.run('cloudfs invite');
  const enlist = (...joining: Login[]) =>
    Promise.all(joining.map((machine) => start(machine, `${invitation} --data /var/lib/cloudfs`)));
  await enlist(second, third);
  await sees('up', [second, third]);
  await first.run(`cloudfs newdisk 3 --size 20G --name vm1; qemu-io -f raw -c '${DATA}' nbd://127.0.0.1/vm1`);

  await follow('Take a snapshot');
  expect(await follow('Branch a template', second)).toMatch(/^1048576 65536 data$/m);
  await follow('Get back data without a snapshot');
  await follow('Roll a disk back', third);
  await follow('Free the space');

  await follow('Export an image');
  await follow('Export an image');
  expect(await follow('Back up continuously to an object store')).toContain('whole');
  expect(await follow('Restore from the store', second)).toContain('Images are identical.');
  await enlist(remote);
  await sees('up', [remote]);
  expect(await follow('Keep a mirror on another host')).toMatch(/10\.0\.0\.6:8090 +mirror/);

  await start(fourth, await follow('Add the new host'));
  await follow('Add the new host');
  expect(await follow('Drain the old host')).not.toContain('10.0.0.3');
  running.get(third)!.signal('SIGINT');
  await running.get(third)!.ended;
  await follow('Erase the old host');
  await Promise.all([kill(second), enlist(fifth)]);
  await Promise.all([sees('down', [second]), sees('up', [fifth])]);
  await follow('Replace a host that is already dead');
  expect(await replicas()).toEqual([first, fourth, fifth].map(({ address }) => address));

  await kill(fifth);
  expect(await follow('Find out what is wrong')).toContain('degraded');
  await enlist(fifth);
  await follow('A host is down');
  await follow('Data is damaged');
  await follow('Data is damaged');
  await hasData('rest.img');
  await kill(fourth, fifth);
  await follow('The quorum is gone for good');
  await hasData('nbd://127.0.0.1/vm1');
  await enlist(fourth, fifth);
  await follow('Save or discard frozen replicas');
  await hasData('saved.img');
  await waitFor(async () => {
    const { version, mirrors } = await info();
    return mirrors[0].version === version;
  });
  await kill(first, fourth, fifth);
  await sees('down', [first, fourth, fifth], remote);
  await follow('Every replica is gone', remote);
  await hasData('nbd://127.0.0.1/vm1-recovered', remote);

  expect(unread).toEqual([]);
});
