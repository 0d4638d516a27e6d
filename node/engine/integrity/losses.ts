// Says where in a disk its lost blocks are.
import type { LogAddress } from '../../api/ids.ts';
import type { Losses } from '../../api/losses.ts';
import { BLOCK_BYTES } from '../log/entry.ts';
import { BlockMap } from '../map/block-map.ts';
import { differences } from '../map/walk.ts';
import { blockIn, listOf } from '../block-list.ts';
import { nextTurn } from '../../platform/platform.ts';
import { lastAtMost } from '../../platform/search.ts';
import type { Spend } from '../collection/moving.ts';
import type { Storage } from '../storage.ts';
import type { Volume } from '../volume.ts';

const MAX_FOUND = 20_000;
const MAX_RANGES = 1000;

/** A stretch of the log in which a scrub met damage that it could not heal. */
export interface Stretch {
  from: LogAddress;
  to: LogAddress;
}

/** Checks the blocks that any root has in these stretches. Gives the number of each that is lost, by its address. */
export async function findLostBlocks(
  storage: Storage,
  stretches: Stretch[],
  spend: Spend,
): Promise<Map<LogAddress, number>> {
  const lost = new Map<LogAddress, number>();
  const sorted = stretches.toSorted((a, b) => a.from - b.from);
  const isSuspect = (address: LogAddress): boolean =>
    address < (sorted[lastAtMost(sorted.length, (index) => sorted[index]?.from, address)]?.to ?? 0);
  // The head first, in case there are too many to list.
  const holds = sorted.length > 0 ? storage.roots.toReversed().map((root) => storage.hold(root)) : [];
  try {
    for (const [index, { root }] of holds.entries()) {
      const newer = holds[index - 1]?.root;
      const trees = [storage.treeOf(root), newer && storage.treeOf(newer)] as const;
      for await (const mappings of differences(storage.platform.clock, ...trees)) {
        const list = listOf(mappings.filter((at) => mappings.address(at) !== 0 && isSuspect(mappings.address(at))));
        for (const [at, address] of list.addresses.entries()) {
          if (lost.size >= MAX_FOUND) break;
          const onLost = (): unknown => lost.set(address, list.numbers[at] ?? 0);
          await spend((await storage.healer.blocks(blockIn(list, at), onLost)).length);
        }
        await spend(0);
      }
    }
  } finally {
    for (const hold of holds) hold.release();
  }
  return lost;
}

async function rangesIn({ lost, platform }: Storage, map: BlockMap): Promise<{ offset: number; length: number }[]> {
  const ranges: { offset: number; length: number }[] = [];
  for (const [address, block] of [...lost.blocks].sort(([, a], [, b]) => a - b)) {
    await map.prefetch(block, 1);
    if (map.addressOf(block) !== address) continue;
    const last = ranges.at(-1);
    if (last && last.offset + last.length === block * BLOCK_BYTES) last.length += BLOCK_BYTES;
    else ranges.push({ offset: block * BLOCK_BYTES, length: BLOCK_BYTES });
  }
  await nextTurn(platform.clock);
  return ranges;
}

/** The lost blocks that the head or a snapshot still has. One that has been overwritten costs only history. */
export async function lossesOf({ storage, map, state }: Volume): Promise<Losses> {
  const losses: Losses = { ranges: [], more: storage.lost.more, snapshots: [] };
  if (storage.lost.blocks.size === 0) return losses;
  const ranges = await rangesIn(storage, map);
  losses.ranges = ranges.slice(0, MAX_RANGES);
  losses.more ||= ranges.length > MAX_RANGES;
  for (const { kind, name, point } of state.pins) {
    const root = kind === 'snapshot' && storage.roots.find(({ version }) => version === point.version);
    if (!root) continue;
    const hold = storage.hold(root);
    const found = await rangesIn(storage, new BlockMap(storage.pages, root.page)).finally(() => hold.release());
    if (found.length > 0) losses.snapshots.push(name);
  }
  return losses;
}
