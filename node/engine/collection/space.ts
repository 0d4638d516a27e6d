import type { Space } from '../../api/node-procedures.ts';
import { Serial } from '../../platform/serial.ts';
import type { PageTree } from '../map/page.ts';
import { differences } from '../map/walk.ts';
import { liveByNumber, withFloorRoots } from './live-blocks.ts';
import type { Hold, Storage } from '../storage.ts';
import type { Volume } from '../volume.ts';

/** A volume's measurements, which take turns. Callers share one that has not begun. */
interface Measurements {
  turns: Serial;
  next?: Promise<Space> | undefined;
  last?: { space: Space; at: number };
}

const measurements = new WeakMap<Volume, Measurements>();

async function measureHead(storage: Storage, head: PageTree): Promise<{ liveBytes: number; sharedBytes: number }> {
  const { start } = storage.segments;
  let [own, shared] = [0, 0];
  for await (const mappings of differences(storage.platform.clock, head, undefined)) {
    for (let index = 0; index < mappings.length; index++) {
      const address = mappings.address(index);
      if (address >= Math.max(1, start)) own++;
      else if (address !== 0) shared++;
    }
  }
  return { liveBytes: own * storage.blockBytes, sharedBytes: shared * storage.blockBytes };
}

/** The bytes of this replica's own files that `tree` has, and neither `newer` nor the head. */
async function measurePin({ map, storage, state }: Volume, tree: PageTree, newer: PageTree): Promise<number> {
  const start = Math.max(1, storage.segments.start);
  let blocks = 0;
  for await (const mappings of differences(storage.platform.clock, tree, newer)) {
    for (let index = 0; index < mappings.length; index++) {
      const [block, address] = [mappings.block(index), mappings.address(index)];
      if (address < start) continue;
      // Only a rollback gives the head a block that a version between has lost.
      if (state.rolledBackEnd > address && !map.findCached(block, 1)) await map.prefetch(block, 1);
      if (state.rolledBackEnd <= address || map.addressOf(block) !== address) blocks++;
    }
  }
  return blocks * storage.blockBytes;
}

async function measureNamed(volume: Volume): Promise<Pick<Space, 'liveBytes' | 'sharedBytes' | 'pins'>> {
  const { storage, state, map } = volume;
  const durablePins = state.pins.filter(({ point }) => point.address <= volume.durable);
  const holds: Hold[] = storage.roots.filter(({ page }) => page === map.root).map((root) => storage.hold(root));
  try {
    const head = await map.snapshot();
    const pins: Space['pins'] = [];
    let newer = head;
    for (const { kind, name, point } of durablePins.sort((a, b) => b.point.address - a.point.address)) {
      const hold = await volume.hold(point);
      holds.push(hold);
      const tree = storage.treeOf(hold.root);
      pins.unshift({ kind, name, bytes: await measurePin(volume, tree, newer) });
      newer = tree;
    }
    return { ...(await measureHead(storage, head)), pins };
  } finally {
    for (const hold of holds) hold.release();
  }
}

/** Under writes the parts are measured at slightly different times. */
async function measureSpace(volume: Volume): Promise<Space> {
  const { storage, state } = volume;
  const { segments } = storage;
  const named = await measureNamed(volume);
  const retainedBytes = await withFloorRoots(storage, async (roots, floor) => {
    let bytes = state.end - floor;
    for await (const { length } of liveByNumber(storage, roots, {
      isWanted: (_, address) => address >= segments.start,
    }))
      bytes += length * storage.blockBytes;
    return bytes;
  });
  const usedBytes = await segments.fileBytes();
  const namedBytes = named.pins.reduce((sum, { bytes }) => sum + bytes, named.liveBytes);
  const historyBytes = Math.max(0, retainedBytes - namedBytes);
  const needsSource = storage.inheritance?.has(volume.map) ?? false;
  return {
    ...named,
    needsSource,
    usedBytes,
    historyBytes,
    garbageBytes: Math.max(0, usedBytes - namedBytes - historyBytes),
  };
}

/** What holds a replica's space. After `withinMs` it gives the last figures, if there are any, and goes on measuring. */
export function spaceOf(volume: Volume, withinMs: number | undefined): Promise<Space> {
  const { clock } = volume.storage.platform;
  const own = measurements.get(volume) ?? { turns: new Serial() };
  measurements.set(volume, own);
  const measuring = (own.next ??= own.turns.run(async () => {
    const at = clock.now();
    own.next = undefined;
    own.last = { space: await measureSpace(volume), at };
    return own.last.space;
  }));
  return new Promise((resolve, reject) => {
    const settleForLast = (): void =>
      own.last && resolve({ ...own.last.space, ageMs: Math.round(clock.now() - own.last.at) });
    const timer = withinMs === undefined ? undefined : clock.after(withinMs, settleForLast);
    void measuring.then(resolve, reject).finally(() => timer?.cancel());
  });
}
