// Lists every disk of the cluster.
import type { DiskInfo } from '../../node/api/cluster-procedures.ts';
import { CloudfsError } from '../../node/api/errors.ts';
import type { DiskId, HostId } from '../../node/api/ids.ts';
import { DiskView, isReadable, type Disk } from '../catalog/disk-view.ts';
import type { Cluster } from '../cluster.ts';
import { standing } from '../dht/pointer-store.ts';
import type { Pointer } from '../dht/transport.ts';
import { gather, PROBE } from '../hosts/calls.ts';
import { describeDisks } from './describe.ts';
import { probe } from './hosts.ts';

const SPACE_BUDGET_MS = 5000;

export interface Census {
  /** Every disk of which there is any trace, by name. */
  views: DiskView[];
  attached: Map<HostId, DiskId[]>;
}

/** What the DHT says of hosts that cannot speak for themselves. */
async function pointersTo({ roster, calls }: Cluster, hosts: HostId[]): Promise<Pointer[]> {
  if (hosts.length === 0) return [];
  const keepers = roster.ids().filter((host) => roster.hasReplicator(host) && roster.isUp(host));
  const answers = await gather(keepers, (host) => calls.peer(host)('pointersTo', { hosts }, PROBE));
  return standing([...answers.values()].flat());
}

/** One call to each host, however many disks there are. */
export async function takeCensus(cluster: Cluster): Promise<Census> {
  const attached = await probe(cluster);
  const { views: seen, answered } = await cluster.surveyor.surveyMany([...attached.keys()]);
  const silent = cluster.roster.ids().filter((host) => !answered.has(host));
  const pointers = await pointersTo(cluster, silent);
  const views = new Map(seen.map((view) => [view.disk, view]));
  for (const pointer of pointers) {
    const { disk } = pointer;
    const view = views.get(disk) ?? new DiskView(disk, new Map(), answered, []);
    views.set(disk, new DiskView(disk, view.reports, view.answered, [...view.pointers, pointer]));
  }
  return {
    views: [...views.values()].sort((a, b) => a.label.localeCompare(b.label, 'en', { numeric: true })),
    attached,
  };
}

export async function allDisks(cluster: Cluster): Promise<Disk[]> {
  return (await takeCensus(cluster)).views.filter(isReadable);
}

export async function ls(cluster: Cluster): Promise<DiskInfo[]> {
  const { views, attached } = await takeCensus(cluster);
  return (await describeDisks(cluster, views.filter(isReadable), attached)).map(({ info }) => info);
}

export async function info(cluster: Cluster, text: string): Promise<DiskInfo> {
  const [view, attached] = await Promise.all([cluster.finder.disk(text, 'any-prefix'), probe(cluster)]);
  const measuring = cluster.calls.node(view.best.host)(
    'space',
    { disk: view.disk, withinMs: SPACE_BUDGET_MS / 2 },
    { timeoutMs: SPACE_BUDGET_MS },
  );
  const [[described], space] = await Promise.all([
    describeDisks(cluster, [view], attached),
    measuring.catch(() => null),
  ]);
  if (!described) throw new CloudfsError('not-found', `Disk ${text} has gone.`);
  return { ...described.info, space };
}
