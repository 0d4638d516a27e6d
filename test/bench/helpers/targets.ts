import { writeFile, truncate } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';
import { parseSize } from '../../../node/api/units.ts';
import {
  type Cluster,
  type Host,
  output,
  Program,
  run,
  temporaryDirectory,
  waitFor,
} from '../../e2e/helpers/cluster.ts';
import { reservePorts } from '../../e2e/helpers/ports.ts';
import { nbdTarget, type Target } from './fio.ts';

const CEPH_RIG = fileURLToPath(new URL('../../rigs/ceph', import.meta.url));

/** A new disk, with a target on a replica's host and, if the cluster has one, on a host with no replica. */
export async function cloudfsDisk(cluster: Cluster, replicas: number, size: string) {
  const { disk, hosts } = await cluster.hosts[0].api('newdisk', { replicas, size: parseSize(size) });
  const members = hosts.map(({ host }) => cluster.host(host));
  const through = (name: string, host: Host) => nbdTarget(name, host.nbdUrl(disk));
  const outsider = cluster.hosts.find((host) => !members.includes(host));
  return { disk, members, outsider, through, target: through('CloudFS', members[0]) };
}

/** An image with three copies, on a Ceph cluster of its own. */
export async function rbdTarget(size: string): Promise<Target> {
  const directory = join(await temporaryDirectory(), 'ceph');
  const env = { CEPH_RIG_PORT: `${await reservePorts()}`, CEPH_CONF: join(directory, 'ceph.conf') };
  onTestFinished(async () => void (await run([CEPH_RIG, 'down', directory])));
  await output([CEPH_RIG, 'up', directory, '3'], { env });
  await output(['rbd', 'create', `--size=${parseSize(size)}B`, 'rbd/bench'], { env });
  return { name: 'RBD', env, flags: ['--ioengine=rbd', '--pool=rbd', '--rbdname=bench'] };
}

async function serving(command: (port: number) => string[]): Promise<string> {
  const port = await reservePorts();
  const uri = `nbd://127.0.0.1:${port}`;
  new Program(command(port));
  await waitFor(async () => (await run(['nbdinfo', '--size', uri])).status === 0);
  return uri;
}

/** A qcow2 image behind qemu-nbd, with its default cache mode. */
export async function startQemuNbd(size: string): Promise<string> {
  const image = join(await temporaryDirectory(), 'image.qcow2');
  await output(['qemu-img', 'create', '-f', 'qcow2', image, `${parseSize(size)}`]);
  return serving((port) => ['qemu-nbd', '--persistent', '--bind=127.0.0.1', `--port=${port}`, '--format=qcow2', image]);
}

/** A plain file behind nbdkit. */
export async function startNbdkit(size: string): Promise<string> {
  const image = join(await temporaryDirectory(), 'image.raw');
  await writeFile(image, '');
  await truncate(image, parseSize(size));
  return serving((port) => ['nbdkit', '--foreground', '--ipaddr=127.0.0.1', `--port=${port}`, 'file', image]);
}
