import type { Point } from '../api/disk.ts';
import { CloudfsError, codeOf } from '../api/errors.ts';
import type { DiskId, LogAddress } from '../api/ids.ts';
import type { Command } from '../log/command.ts';
import { NO_LOG } from '../log/segments.ts';
import { damaged } from '../platform/format.ts';
import { firstEntries, planDisk } from '../replica/creation.ts';
import type { Host } from '../replica/host.ts';
import type { Replica } from '../replica/replica.ts';
import type { Replicas } from '../replica/replicas.ts';
import { Bucket } from '../tier/bucket.ts';
import { newestVersion } from '../tier/inventory.ts';
import { type Base, type Manifest, newestManifest, objectsIn } from '../tier/manifest.ts';
import { parseName } from '../tier/names.ts';
import { decodePart } from '../tier/objects.ts';
import { adoptImage } from '../volume/adoption.ts';
import { holdAddress, holdPoint } from '../volume/head.ts';
import { decodeHeaders, encodeHeaders } from '../volume/headers.ts';
import { headOf, type State } from '../volume/state.ts';
import { type Root, type Storage, withRoot } from '../volume/storage.ts';
import { StagedImage } from './staging.ts';

/** Makes the base the replica's state, with the log up to `end` evicted. */
async function takeBase(bucket: Bucket, replica: Replica, { state, roots }: Base, end: LogAddress): Promise<void> {
  const image = await StagedImage.begin(replica, { kind: 'image', state, keepUntil: 0, storedTo: end }, 0);
  try {
    for (const { parts, address, version, size } of roots) {
      for (const part of parts) await image.addLeaves(decodePart(await bucket.get(part)));
      await image.addRoot({ address, version, size });
    }
    await adoptImage(replica.storage, image);
  } catch (error) {
    // Its advice is for a stream.
    throw codeOf(error) === 'invalid' ? damaged('The maps in the store do not fit together.', error) : error;
  } finally {
    await image.close();
  }
}

/**
 * Takes the headers of the log after the base. Returns where a replay must leave a root for a rollback to find, and
 * where it may stop on its way.
 */
async function takeHeaders(
  bucket: Bucket,
  storage: Storage,
  manifest: Manifest,
): Promise<{ targets: LogAddress[]; stops: LogAddress[] }> {
  const { floor, platform } = storage;
  const targets: LogAddress[] = [];
  const stops = [floor];
  for (const { name, kind, split, contentBytes, end } of objectsIn(manifest, floor, manifest.end)) {
    if (kind !== 'log') throw damaged(`The manifest ${manifest.name} has a gap in its log.`);
    const source = bucket.sealed.source(name, contentBytes);
    const headers = Buffer.concat(await storage.commons.cache.read(source, split, contentBytes - split));
    const entries = [...decodeHeaders(headers, floor, end)];
    for (const { command } of entries) if (command?.kind === 'rollback') targets.push(command.point.address);
    await storage.headers.add(encodeHeaders(entries));
    if (end - (stops.at(-1) ?? 0) >= platform.limits.checkpointBytes) stops.push(end);
  }
  return { targets, stops };
}

/** Replays to the manifest's version in steps, which bounds the memory. Leaves roots there, and at `wanted`. */
async function replay(storage: Storage, end: LogAddress, wanted: LogAddress[], stops: LogAddress[]): Promise<Root> {
  const { floor } = storage;
  const isKept = new Set(wanted);
  const steps = [...new Set([...wanted, ...stops])].filter((address) => address >= floor && address < end);
  const stepTo = async (address: LogAddress): Promise<Root> => {
    const hold = await holdAddress(storage, address);
    hold.release();
    await storage.commit((manifest) => {
      const roots = manifest.roots.filter(
        (root) => root.address <= floor || root.address === address || isKept.has(root.address),
      );
      return { manifest: { ...manifest, roots } };
    });
    return hold.root;
  };
  for (const address of steps.sort((a, b) => a - b)) await stepTo(address);
  return stepTo(end);
}

/** A snapshot that was deleted after the stored version may have been collected already, and is left out. */
async function snapshotsIn(storage: Storage, { pins }: State): Promise<{ name: string; point: Point; root: Root }[]> {
  const snapshots = [];
  for (const { name, point } of pins.filter(({ kind }) => kind === 'snapshot')) {
    try {
      const hold = await holdPoint(storage, point);
      hold.release();
      snapshots.push({ name, point, root: hold.root });
    } catch (error) {
      if (codeOf(error) !== 'not-found') throw error;
    }
  }
  return snapshots;
}

/**
 * Makes a disk's only replica, tentative, from the store's version of `source`. Its log goes on from that version's
 * address, as a branch's does, and it has the maps and no block. Its primary then copies the objects.
 */
export async function restoreReplica(
  host: Host,
  replicas: Replicas,
  { source, name, target }: { source: DiskId; name: string | null; target: number },
): Promise<DiskId> {
  const bucket = new Bucket(host);
  const found = await newestVersion(bucket, source);
  const manifest = found && (await newestManifest(bucket, found.lineage));
  if (!manifest?.version) throw new CloudfsError('not-found', `The store has no version of disk ${source}.`);
  const { base, state: stored } = manifest.version;
  const { end } = manifest;
  const from = { lineage: parseName(manifest.name).lineage, address: end, version: stored.version, copy: true };
  const tier = { family: manifest.family, from };
  const key = stored.key && (await host.commons.keys.recover(stored.key));
  const { disk, entry } = planDisk(
    host,
    { ...headOf(stored), address: end },
    { holds: stored.kind, source: stored.source, size: stored.size, parent: null, tier, key },
  );
  const token = host.platform.random.token();
  // Retired until it is whole, so that a restart clears it away.
  const replica = await replicas.add(disk, { condition: 'retired', token, incarnation: null });
  try {
    const { storage, record } = replica;
    await takeBase(bucket, replica, base, end);
    const { targets, stops } = await takeHeaders(bucket, storage, manifest);
    const head = await replay(storage, end, [...targets, ...stored.pins.map(({ point }) => point.address)], stops);
    const snapshots = await snapshotsIn(storage, stored);
    const pins = snapshots.map(({ name, point }): Command => ({ kind: 'pin', key: { kind: 'snapshot', name }, point }));
    const members = { voters: [{ host: host.id, token }], learners: [], target };
    // The password may have changed meanwhile, and that passes over a replica that is not whole.
    const rewrap: Command[] = key ? [{ kind: 'rewrap', key: await host.commons.keys.recover(key) }] : [];
    const { state, entries } = firstEntries(entry, name, members, [...pins, ...rewrap]);
    for (const first of entries) storage.segments.append(first);
    await storage.segments.sync();
    const puts = await storage.headers.stale(NO_LOG);
    await storage.commit((before) => {
      const roots = before.roots.filter((root) => snapshots.some((snapshot) => snapshot.root.address === root.address));
      return {
        manifest: { ...withRoot({ ...before, roots }, state, head.page), floor: state.end, latest: state.end },
        state,
        puts,
      };
    });
    const fields = { condition: 'tentative', synced: state.end, durable: state.end, stagedFor: 0 } as const;
    await replica.restart(() => record.save(fields), { fresh: true });
    return disk;
  } catch (error) {
    await replicas.remove(replica, 'retired').catch(() => undefined);
    if (codeOf(error) !== 'not-found') throw error;
    throw new CloudfsError('unavailable', `An object of disk ${source} is gone. If that disk is in use, try again.`, {
      cause: error,
    });
  }
}
