import { mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, test, type TestContext, vi } from 'vitest';
import { Namespace } from '../e2e/faults/network.ts';
import { needs, output, Program, skipUnless, startCluster, waitFor } from '../e2e/helpers/cluster.ts';

vi.setConfig({ testTimeout: 900_000 });

const CLIENT = fileURLToPath(new URL('files/client.js', import.meta.url));
const ROUNDS = 5;
const JOBS = { write: 'write and sync, MiB/s', read: 'read, MiB/s', create: 'files of 4 KiB a second' };
const [RIVAL_PORT, RIVAL_MOUNT_PORT] = [2049, 20_048];

const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

/**
 * A host with a volume of one copy, and a directory on the same file system for its rival. They get a network of
 * their own, because nfs-ganesha does not start without a portmapper, and that listens on every address.
 */
async function setUp(context: TestContext) {
  skipUnless(context, process.getuid?.() === 0, 'Namespaces need root. Run the benchmark with sudo.');
  const inside = (await Namespace.create()).prefix;
  const cluster = await startCluster(1, { files: true, prefix: inside });
  const [host] = cluster.hosts;
  await host.cli('newfs', '1', '--name', 'bench');
  const exported = join(cluster.directory, 'exported');
  await mkdir(exported);

  async function serve(port: number, command: string[]) {
    const server = new Program([...inside, ...command]);
    await waitFor(async () => {
      expect(await output([...inside, 'ss', '-Hltn', `sport = ${port}`]), server.stderr).not.toBe('');
    });
  }

  /** Takes each server's arguments for the client. They take turns, so that a drift of the machine hits all alike. */
  async function compare(servers: Record<string, (string | number)[]>) {
    const rounds = Object.fromEntries(Object.keys(servers).map((name) => [name, []]));
    for (let round = 0; round < ROUNDS; round++) {
      for (const [name, args] of Object.entries(servers)) {
        await output(['sync', '--file-system', exported]);
        rounds[name].push(JSON.parse(await output([...inside, process.execPath, CLIENT, ...args.map(String)])));
      }
    }
    const cell = (results, job: string) => {
      const rates = results.map((result) => Math.round(result[job].rate));
      const busy = Math.round(100 * median(results.map((result) => result[job].busy)));
      return `${median(rates)} (${Math.min(...rates)}-${Math.max(...rates)}), client ${busy}% busy`;
    };
    const row = (results) =>
      Object.fromEntries(Object.entries(JOBS).map(([job, title]) => [title, cell(results, job)]));
    console.table(Object.fromEntries(Object.entries(rounds).map(([name, results]) => [name, row(results)])));
    return rounds;
  }

  return { host, directory: cluster.directory, exported, serve, compare };
}

test('9P, beside diod', async (context) => {
  needs(context, 'diod', 'diod');
  const { host, exported, serve, compare } = await setUp(context);
  const flags = ['--foreground', '--no-auth', '--config-file=/dev/null', '--logdest=stderr'];
  await serve(RIVAL_PORT, ['diod', ...flags, `--listen=127.0.0.1:${RIVAL_PORT}`, `--export=${exported}`]);
  const rounds = await compare({
    diod: ['ninep', RIVAL_PORT, exported, 2 ** 20],
    'CloudFS, 64 KiB': ['ninep', host.ninepPort, 'bench', 2 ** 16],
    'CloudFS, 1 MiB': ['ninep', host.ninepPort, 'bench', 2 ** 20],
  });
  // diod allows no more, which is why CloudFS runs at both sizes.
  expect(rounds.diod[0].messageBytes).toBe(2 ** 16);
});

test('NFS, beside nfs-ganesha', async (context) => {
  needs(context, 'ganesha.nfsd', 'nfs-ganesha nfs-ganesha-vfs');
  needs(context, 'nfs-ls', 'libnfs-utils');
  const { host, directory, exported, serve, compare } = await setUp(context);
  const configuration = join(directory, 'ganesha.conf');
  await writeFile(
    configuration,
    `NFS_CORE_PARAM { Protocols = 3; NFS_Port = ${RIVAL_PORT}; MNT_Port = ${RIVAL_MOUNT_PORT};
                      Enable_UDP = false; Enable_NLM = false; Enable_RQUOTA = false; }
     NFSV4 { Graceless = true; RecoveryRoot = /run/recovery; }
     NFS_KRB5 { Active_krb5 = false; }
     EXPORT { Export_Id = 1; Path = "${exported}"; Pseudo = /bench; Protocols = 3; Transports = TCP; SecType = sys;
              Access_Type = RW; Squash = No_Root_Squash; MaxRead = 1048576; MaxWrite = 1048576; FSAL { Name = VFS; } }`,
  );
  const script = `mount -t tmpfs none /run
    rpcbind -f &
    until [ -S /run/rpcbind.sock ]; do sleep 0.1; done
    exec ganesha.nfsd -F -f "$0" -L STDERR -p /run/ganesha.pid`;
  await serve(RIVAL_MOUNT_PORT, ['unshare', '--mount', 'sh', '-ec', script, configuration]);
  await compare({
    'nfs-ganesha': ['nfs', RIVAL_PORT, exported, RIVAL_MOUNT_PORT],
    CloudFS: ['nfs', host.nfsPort, '/bench', host.nfsPort],
  });
});
