import type { DiskInfo, ReplicaInfo } from '../../../node/api/cluster-procedures.ts';
import { formatLimits } from '../../../node/api/io.ts';
import { formatLosses, formatLostRanges } from '../../../node/api/losses.ts';
import type { Space } from '../../../node/api/node-procedures.ts';
import type { TierReport } from '../../../node/api/tier.ts';
import { formatDuration, formatSize } from '../../../node/api/units.ts';
import { connect, listingCommand, type ListingFlags } from '../../definition.ts';
import { formatTime, print, printJson, printTable, shortId } from '../../output.ts';
import { formatProofAge } from '../../tables.ts';

function summaryRows(disk: DiskInfo): string[][] {
  const snapshots = disk.pins.filter(({ kind }) => kind === 'snapshot').map(({ name }) => name);
  const branches = disk.pins.filter(({ kind }) => kind === 'branch').map(({ name }) => shortId(name));
  return [
    ['ID', disk.id],
    ['Name', disk.name ?? ''],
    ['Kind', disk.kind],
    ['Size', disk.kind === 'disk' ? `${formatSize(disk.size)} (${disk.size} bytes)` : ''],
    ['Version', `${disk.version} (${formatTime(disk.time)})`],
    ['Encrypted', disk.encrypted ? 'yes' : ''],
    ['Health', disk.health],
    ['Lost blocks', disk.losses ? formatLostRanges(disk.losses) : ''],
    ['Replicas', `${disk.target}`],
    ['Limits', formatLimits(disk.limits)],
    ['Branch of', disk.parent ? `${shortId(disk.parent.disk)}@${disk.parent.version}` : ''],
    ['Clone of', disk.source ? `${disk.source}${disk.space?.needsSource === false ? ' (all fetched)' : ''}` : ''],
    ['Snapshots', snapshots.join(', ')],
    ['Branches', branches.join(', ')],
    ['Attached through', disk.attached.map(shortId).join(', ')],
  ].filter(([, value]) => value !== '');
}

function replicaRow(replica: ReplicaInfo, role: string, lagMs: number | null = null): string[] {
  const { host, address, state, version, lagBytes, fault } = replica;
  const lag = [lagBytes && formatSize(lagBytes), lagMs && formatDuration(lagMs)].filter(Boolean).join(', ');
  return [shortId(host), address || '-', role, state, version ? shortId(version) : '-', lag || '-', fault ?? ''];
}

function replicaRows({ replicas, mirrors, frozen, primary }: DiskInfo): string[][] {
  return [
    ['HOST', 'ADDRESS', 'ROLE', 'STATE', 'VERSION', 'LAG'],
    ...replicas.map((replica) => replicaRow(replica, replica.host === primary ? 'primary' : replica.role)),
    ...mirrors.map((mirror) => replicaRow(mirror, 'mirror', mirror.lagMs)),
    ...frozen.map((replica) => replicaRow(replica, 'frozen')),
  ];
}

function tierRows(tier: TierReport): string[][] {
  const { stored, backlogBytes, lagMs } = tier;
  const behind = `${formatSize(backlogBytes)}, ${formatDuration(lagMs)}${tier.writesWait ? '; writes wait for it' : ''}`;
  return [
    ['Stored version', stored ? `${stored.version} (${formatTime(stored.time)})` : 'none yet'],
    ['Space in the store', formatSize(tier.storedBytes)],
    ['Not stored yet', stored && backlogBytes > 0 ? behind : ''],
    ['Lost in the store', tier.losses ? formatLosses(tier.losses) : ''],
    ['Last proof', formatProofAge(tier)],
    ['Store fault', tier.fault ?? ''],
  ].filter(([, value]) => value !== '');
}

function spaceRows(space: Space, isTiered: boolean): string[][] {
  return [
    ['Space on each replica', formatSize(space.usedBytes)],
    ...(isTiered ? [['Held, there or in the store']] : []),
    ['  live data', formatSize(space.liveBytes)],
    ['  history', formatSize(space.historyBytes)],
    ...space.pins.map(({ kind, name, bytes }) => [
      `  ${kind} ${kind === 'branch' ? shortId(name) : name}`,
      formatSize(bytes),
    ]),
    ...(isTiered ? [] : [['  garbage', formatSize(space.garbageBytes)]]),
    ...(space.sharedBytes > 0 ? [['Shared with its parent', formatSize(space.sharedBytes)]] : []),
    ...(space.ageMs === undefined ? [] : [['Measured', `${formatDuration(space.ageMs)} ago`]]),
  ];
}

export const info = listingCommand(
  'info <DISK>',
  'Show a disk, its replicas and what holds its space.',
  'info vm1',
).action(async (name: string, flags: ListingFlags) => {
  const { call } = await connect(flags);
  const disk = await call('info', { disk: name });
  if (flags.json) return printJson(disk);
  printTable([...summaryRows(disk), ...(disk.tier ? tierRows(disk.tier) : [])]);
  for (const rows of [replicaRows(disk), ...(disk.space ? [spaceRows(disk.space, disk.tier !== null)] : [])]) {
    print('');
    printTable(rows);
  }
  if (!disk.space)
    print('\nIts space has not been measured yet, which takes a while on a large disk. Ask again later.');
});
