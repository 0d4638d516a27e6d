import type { ComponentChildren, VNode } from 'preact';
import type { DiskInfo, Overview } from '../../node/api/cluster-procedures.ts';
import { formatLimits } from '../../node/api/io.ts';
import type { TierReport } from '../../node/api/tier.ts';
import { formatDuration, formatSize } from '../../node/api/units.ts';
import type { PageProps } from './cluster-page.tsx';
import { formatAge, formatLatency, labelOf, shortId } from './format.ts';
import { Graphs } from './graphs.tsx';
import { familiesOf, includes } from './lineage.ts';
import { Badge, Card, DiskLink, Empty, Sentence, Table } from './parts.tsx';
import { DiskSpace } from './space.tsx';
import { type Rates, ratesIn } from './traffic.ts';
import { Tree } from './tree.tsx';

function Replicas({ disk }: { disk: DiskInfo }): VNode {
  // A read-only disk's replicas are its copies and frozen replicas already.
  const all = disk.health === 'read-only' ? disk.replicas : [...disk.replicas, ...disk.mirrors, ...disk.frozen];
  const isIdle = disk.primary === null && (disk.health === 'healthy' || disk.health === 'degraded');
  return (
    <Card title="Replicas" tools={isIdle && <span class="muted">Idle: a primary is elected when one is needed</span>}>
      <Table texts={['Host', 'Role', 'State', 'Version']} numbers={['Lag']}>
        {all.map(({ host, address, role, state, version, lagBytes, fault }) => (
          <tr key={`${host} ${role}`}>
            <th scope="row">{address || shortId(host)}</th>
            <td>{host === disk.primary ? <b>primary</b> : role === 'copy' ? 'mirror' : role}</td>
            <td>
              <Badge state={state} />
              {fault !== null && (
                <p class="fault">
                  <Sentence text={fault} />
                </p>
              )}
            </td>
            <td class="id">{version ? shortId(version) : '–'}</td>
            <td class="number">{lagBytes ? formatSize(lagBytes) : '–'}</td>
          </tr>
        ))}
      </Table>
    </Card>
  );
}

function describeTier({ stored, backlogBytes, lagMs }: TierReport): string {
  if (!stored) return 'No version is stored yet';
  return backlogBytes > 0 ? `${formatSize(backlogBytes)} and ${formatDuration(lagMs)} behind` : 'Up to date';
}

function describeLimits({ limits }: DiskInfo, rates: Rates | undefined): string {
  const waitMs = rates ? rates.throttledMs / (rates.read.operations + rates.write.operations) : 0;
  return (formatLimits(limits) || 'None') + (waitMs >= 0.1 ? `; operations wait ${formatLatency(waitMs)}` : '');
}

function Details({ disk, overview, rates }: { disk: DiskInfo; overview: Overview; rates: Rates | undefined }): VNode {
  const parent = overview.disks.find(({ id }) => id === disk.parent?.disk);
  const through = disk.attached.map((host) => overview.hosts.find(({ id }) => id === host)?.address ?? shortId(host));
  const rows: [string, ComponentChildren][] = [
    ['ID', <span class="id">{disk.id}</span>],
    ['Version', <span class="id">{disk.version}</span>],
    ['Changed', formatAge(disk.time)],
    ['Attached through', through.join(', ') || 'No host'],
    ['Limits', describeLimits(disk, rates)],
    ['Encrypted', disk.encrypted ? 'On the hosts' : null],
    ['Branch of', parent ? <DiskLink disk={parent} /> : disk.parent && shortId(disk.parent.disk)],
    ['Clone of', disk.source],
    ['Store', disk.tier && describeTier(disk.tier)],
  ];
  return (
    <Card title="Details">
      <dl>{rows.map(([term, value]) => value !== null && [<dt>{term}</dt>, <dd>{value}</dd>])}</dl>
    </Card>
  );
}

export function DiskPage({ id, overview, samples, act }: PageProps & { id: string }): VNode {
  const disk = overview.disks.find((candidate) => candidate.id === id);
  if (!disk) {
    return (
      <Card title="No such disk">
        <Empty>
          It has been removed, or its hosts are all down. <a href="#">See all disks</a>.
        </Empty>
      </Card>
    );
  }
  return (
    <>
      <div class="title">
        <a href="#">All disks</a>
        <span class="muted">/</span>
        <h1 tabIndex={-1}>{labelOf(disk)}</h1>
        <Badge state={disk.health} />
        <span class="muted grows">{disk.kind === 'disk' ? `${formatSize(disk.size)} disk` : 'File volume'}</span>
        <button onClick={() => act({ kind: 'snapshot', disk })}>Snapshot</button>
        <button onClick={() => act({ kind: 'branch', disk })}>Branch</button>
      </div>
      <Graphs samples={samples} disk={disk.id} />
      <div class="columns">
        <div>
          <Replicas disk={disk} />
          <Details disk={disk} overview={overview} rates={ratesIn(samples.at(-1), disk.id)} />
        </div>
        <div>
          <Tree
            lines={familiesOf(overview.disks).filter((line) => includes(line, disk.id))}
            current={disk.id}
            act={act}
          />
          <DiskSpace disk={disk} all={overview.disks} />
        </div>
      </div>
    </>
  );
}
