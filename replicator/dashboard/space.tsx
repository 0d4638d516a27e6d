import type { ComponentChildren, VNode } from 'preact';
import type { DiskInfo, Overview } from '../../node/api/cluster-procedures.ts';
import type { Space } from '../../node/api/node-procedures.ts';
import { formatSize } from '../../node/api/units.ts';
import { call } from './api.ts';
import { useAsked } from './asking.ts';
import { shortId } from './format.ts';
import { Card, DiskLink, Empty, Failure } from './parts.tsx';

const MAX_SHARES = 5;

interface Share {
  key: string;
  label: ComponentChildren;
  bytes: number;
}

function total(items: { bytes: number }[]): number {
  return items.reduce((sum, { bytes }) => sum + bytes, 0);
}

/** The largest, and the rest as one. */
function largest(shares: Share[], rest: string): Share[] {
  const sorted = shares.toSorted((a, b) => b.bytes - a.bytes);
  if (sorted.length <= MAX_SHARES) return sorted;
  const others = sorted.splice(MAX_SHARES - 1);
  return [...sorted, { key: 'rest', label: `${others.length} ${rest}`, bytes: total(others) }];
}

function Shares({ shares }: { shares: Share[] }): VNode {
  const whole = Math.max(1, total(shares));
  return (
    <ul class="shares">
      {shares.map(({ key, label, bytes }) => (
        <li key={key}>
          <span>{label}</span>
          <span class="bar">
            <span style={{ width: `${(100 * bytes) / whole}%` }} />
          </span>
          <span class="number">{formatSize(bytes)}</span>
        </li>
      ))}
    </ul>
  );
}

/** The bytes of the replicas' files, by disk or by host. */
export function usedBy(what: 'disk' | 'host', { files }: Overview): Map<string, number> {
  const used = new Map<string, number>();
  for (const file of files) used.set(file[what], (used.get(file[what]) ?? 0) + file.usedBytes);
  return used;
}

export function ClusterSpace({ overview }: { overview: Overview }): VNode {
  const used = usedBy('disk', overview);
  const shares = overview.disks.map((disk) => ({
    key: disk.id,
    label: <DiskLink disk={disk} />,
    bytes: used.get(disk.id) ?? 0,
  }));
  return (
    <Card title="Space" tools={<span class="muted">{formatSize(total(shares))} in all replicas</span>}>
      {shares.length === 0 ? <Empty>Nothing is stored yet.</Empty> : <Shares shares={largest(shares, 'other disks')} />}
    </Card>
  );
}

function sharesOf({ liveBytes, historyBytes, garbageBytes, pins }: Space, disk: DiskInfo, all: DiskInfo[]): Share[] {
  const pinned = pins.map(({ kind, name, bytes }) => {
    const shown = kind === 'branch' ? (all.find(({ id }) => id === name)?.name ?? shortId(name)) : name;
    return { key: `${kind} ${name}`, label: `${kind} ${shown}`, bytes };
  });
  return [
    { key: 'live', label: 'live data', bytes: liveBytes },
    { key: 'history', label: 'history', bytes: historyBytes },
    ...largest(pinned, 'other snapshots and branches'),
    ...(disk.tier ? [] : [{ key: 'garbage', label: 'garbage', bytes: garbageBytes }]),
  ];
}

/** Measuring walks the disk's maps, so it is done once, and again only on request. */
export function DiskSpace({ disk, all }: { disk: DiskInfo; all: DiskInfo[] }): VNode {
  const { value, error, isBusy, again } = useAsked((signal) => call('space', { disk: disk.id }, signal));
  const button = (
    <button class="quiet" aria-disabled={isBusy} onClick={() => isBusy || again()}>
      {isBusy ? 'Measuring…' : 'Measure again'}
    </button>
  );
  return (
    <Card title="Space" tools={button}>
      {error && <Failure error={error} />}
      {value && <Shares shares={sharesOf(value, disk, all)} />}
      {value && (
        <p class="muted">
          {formatSize(value.usedBytes)} on each replica
          {disk.tier && `, and ${formatSize(disk.tier.storedBytes)} in the store`}.
          {value.sharedBytes > 0 && ` Another ${formatSize(value.sharedBytes)} is shared with its parent.`}
        </p>
      )}
    </Card>
  );
}
