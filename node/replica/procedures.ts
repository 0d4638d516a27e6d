import type { DiskPoint } from '../api/disk.ts';
import { CloudfsError } from '../api/errors.ts';
import type { DiskId } from '../api/ids.ts';
import type { NodeProcedures } from '../api/node-procedures.ts';
import type { Handlers } from '../api/procedures.ts';
import { difference, type Side } from '../engine/history/difference.ts';
import { listHistory } from '../engine/history/history.ts';
import { lossesOf } from '../engine/integrity/losses.ts';
import type { Hold } from '../engine/storage.ts';
import { makeChange } from './changes.ts';
import { createReplica, forceReplica, inheritedTiering, planDisk } from './creation.ts';
import { bury, confirm, supersede } from './dispatch.ts';
import type { Host } from './host.ts';
import { inheritedKey, newEncryption } from './keys.ts';
import { durablePoint, findPrimary, findVersion, localReplica, settle, volumeOf } from './lookup.ts';
import { spaceOf } from '../engine/collection/space.ts';
import { scrubReplica } from './host-checks.ts';
import { notPrimary } from './primary.ts';
import type { Replica } from './replica.ts';
import type { Replicas } from './replicas.ts';
import { ChangeFeed, reportOf } from './reports.ts';
import { usageProcedures } from './usage.ts';

/** Those that the services above answer. */
type StoreProcedure = 'probeStore' | 'audit' | 'stored' | 'forgetIncarnations' | 'restore' | 'restoreWith' | 'verify';

/** The node's procedures that concern its replicas alone. */
export function replicaProcedures(
  host: Host,
  replicas: Replicas,
): Omit<Handlers<NodeProcedures>, 'status' | 'raiseFormat' | 'intake' | 'release' | StoreProcedure> {
  const feed = new ChangeFeed(replicas, host.platform.random.token());
  replicas.watch(({ disk }) => feed.touch(disk));

  const local = (disk: DiskId): Replica => localReplica(replicas, disk);
  const done = async (job: Promise<void> | undefined): Promise<Record<string, never>> => {
    await job;
    return {};
  };
  const ifLocal = (
    disk: DiskId,
    job: (replica: Replica) => Promise<void> | undefined,
  ): Promise<Record<string, never>> => {
    const replica = replicas.get(disk);
    return done(replica && job(replica));
  };
  const holdSide = async (point: DiskPoint, holds: Hold[]): Promise<Side> => {
    await settle(host, local(point.disk), point.address);
    const volume = volumeOf(local(point.disk));
    if (volume.durable < point.address)
      throw new CloudfsError('unavailable', "This host's replica has not caught up yet.");
    const hold = await volume.hold(point);
    holds.push(hold);
    return { volume, root: hold.root };
  };

  return {
    ...usageProcedures(host, replicas),
    replicas: ({ disks }) => (disks?.flatMap((disk) => replicas.get(disk) ?? []) ?? replicas.all()).map(reportOf),
    adviseTime: ({ clockMs, offsetMs }) => {
      host.resources.time.advise(clockMs, offsetMs);
      return {};
    },
    changes: ({ cursor }) => feed.since(cursor),
    plan: async ({ kind, source, size, parent, tier: isWanted, encrypt }) => {
      const tier = parent
        ? inheritedTiering(replicas.get(parent.disk), parent)
        : isWanted
          ? await replicas.tier.newTiering(host)
          : null;
      const secrets =
        encrypt && !parent
          ? await newEncryption(host.resources.keys, source, tier !== null)
          : { key: parent && inheritedKey(replicas.get(parent.disk)), source };
      const { disk, entry } = planDisk(host, parent, { holds: kind, size, parent, tier, ...secrets });
      return { disk, genesis: entry.bytes.toString('base64') };
    },
    create: ({ genesis, name, members }) =>
      done(createReplica(host, replicas, Buffer.from(genesis, 'base64'), name, members)),
    confirm: ({ disk }) => done(confirm(local(disk))),
    discard: ({ disk, token }) =>
      ifLocal(disk, (replica) =>
        replica.self.token === token && replica.condition !== 'removed'
          ? replicas.remove(replica, 'retired')
          : undefined,
      ),
    bury: ({ disk }) => ifLocal(disk, (replica) => bury(replicas, replica)),
    supersede: ({ disk, incarnation }) => ifLocal(disk, (replica) => supersede(replica, incarnation)),
    force: ({ disk, seen }) => done(forceReplica(host, local(disk), seen)),
    primary: async ({ disk }) => ({ primary: await findPrimary(host, local(disk)) }),
    change: async ({ disk, change, membersEnd }) => {
      const replica = replicas.get(disk);
      const primary = replica?.consensus?.primary;
      if (!primary) throw notPrimary();
      const head = await makeChange(host, replicas.tier, primary, change, membersEnd);
      if (change.kind === 'tier') replica.uploader?.hurry();
      return head;
    },
    point: ({ disk, selector }) => durablePoint(host, local(disk), selector),
    find: async ({ version }) => (await findVersion(replicas, version)) ?? null,
    history: ({ disk, limit, before }) => listHistory(volumeOf(local(disk)), limit, before),
    diff: async ({ from, to, offset }) => {
      const holds: Hold[] = [];
      try {
        return await difference(await holdSide(from, holds), await holdSide(to, holds), offset);
      } finally {
        for (const hold of holds) hold.release();
      }
    },
    space: ({ disk, withinMs }) => spaceOf(volumeOf(local(disk)), withinMs),
    collect: async ({ disk }) => {
      const replica = local(disk);
      const { segments } = volumeOf(replica).storage;
      const before = await segments.fileBytes();
      await settle(host, replica);
      await replica.maintenance?.collectNow();
      await replica.uploader?.collectNow();
      return { freedBytes: Math.max(0, before - (await segments.fileBytes())) };
    },
    losses: ({ disk }) => lossesOf(volumeOf(local(disk))),
    scrub: ({ disk }) => scrubReplica(host, local(disk)),
  };
}
