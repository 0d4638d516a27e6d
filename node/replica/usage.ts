// Measures how much space replicas take, and would take elsewhere.
import type { DiskId } from '../api/ids.ts';
import type { Footprint, NodeProcedures } from '../api/node-procedures.ts';
import type { Handlers } from '../api/procedures.ts';
import { durablyStored } from '../engine/tier-state.ts';
import type { Volume } from '../engine/volume.ts';
import type { Host } from './host.ts';
import { Io } from './meters.ts';
import type { Replica } from './replica.ts';
import type { Replicas } from './replicas.ts';

/** Measuring asks for the size of every segment, so the larger a replica is, the longer its figure stands. */
const BYTES_PER_KEPT_MS = 2 ** 20;
const KEPT_AT_REST_MS = 300_000;

interface SizeMeasure {
  end: number;
  manifest: object;
  at: number;
  usedBytes: number;
}

/** What the replicas use of their host. Asking changes nothing, sends nothing and sets no timer. */
export function usageProcedures(
  host: Host,
  replicas: Replicas,
): Pick<Handlers<NodeProcedures>, 'io' | 'sizes' | 'footprints'> {
  const { clock } = host.platform;
  const measures = new WeakMap<Volume, SizeMeasure>();

  const sizeOf = async (volume: Volume): Promise<number> => {
    const { end } = volume.state;
    const { manifest, segments } = volume.storage;
    const last = measures.get(volume);
    const keptMs = last?.end === end && last.manifest === manifest ? KEPT_AT_REST_MS : 0;
    if (last && clock.now() - last.at < keptMs + last.usedBytes / BYTES_PER_KEPT_MS) return last.usedBytes;
    const usedBytes = await segments.fileBytes();
    measures.set(volume, { end, manifest, at: clock.now(), usedBytes });
    return usedBytes;
  };

  const footprintOf = async ({ disk, volume, storage }: Replica): Promise<Footprint> => {
    const { files } = host.platform;
    let stagedBytes = 0;
    for (const name of await files.list(storage.stagingDirectory))
      stagedBytes += await files.size(`${storage.stagingDirectory}/${name}`).catch(() => 0);
    if (!volume) return { disk, ownBytes: 0, inheritedBytes: 0, stagedBytes };
    // A new replica leaves to the store what that has.
    const stored = durablyStored(volume.state.tier, volume.durable)?.end;
    if (stored) return { disk, ownBytes: volume.state.end - stored, inheritedBytes: 0, stagedBytes };
    const inherited = await storage.localSpans(0, storage.segments.start);
    let inheritedBytes = inherited.reduce(
      (sum, { start, end, fileBytes }) => sum + Math.min(fileBytes, end - start),
      0,
    );
    for (let { base } = storage; base; base = base.storage.base)
      inheritedBytes += Math.min(
        await base.storage.segments.sorted.fileBytes(),
        base.address - base.storage.segments.start,
      );
    return { disk, ownBytes: await sizeOf(volume), inheritedBytes, stagedBytes };
  };

  return {
    footprints: async ({ disks }) => {
      const footprints: Footprint[] = [];
      for (const replica of disks.flatMap((disk) => replicas.get(disk) ?? []))
        footprints.push(await footprintOf(replica));
      return footprints;
    },
    io: () => ({
      atMs: clock.now(),
      disks: replicas.all().flatMap((replica) => {
        const meter = host.meters.io.get(replica);
        if (!meter) return [];
        return {
          disk: replica.disk,
          read: meter.of(Io.read),
          write: meter.of(Io.write),
          throttledMs: meter.throttledMs,
        };
      }),
    }),
    sizes: async () => {
      const sizes: { disk: DiskId; usedBytes: number }[] = [];
      for (const { disk, volume } of replicas.all()) {
        // A replica whose files cannot be read reports that by itself, and must not hide the others.
        const usedBytes = volume && (await sizeOf(volume).catch(() => undefined));
        if (usedBytes !== undefined) sizes.push({ disk, usedBytes });
      }
      return sizes;
    },
  };
}
