import { CloudfsError } from '../../api/errors.ts';
import type { LogAddress } from '../../api/ids.ts';
import type { Diff } from '../../api/node-procedures.ts';
import { BLOCK_BYTES } from '../log/entry.ts';
import { BlockMap } from '../map/block-map.ts';
import { differences } from '../map/walk.ts';
import type { Root } from '../storage.ts';
import type { Volume } from '../volume.ts';

const MAX_BLOCKS_SEEN = 2 ** 20;
const MAX_RANGES = 10_000;

export interface Side {
  volume: Volume;
  root: Root;
}

/** For a disk and each ancestor that this host knows of: the address below which they have one log. */
function ancestry({ state, storage }: Volume): Map<string, LogAddress> {
  const shared = new Map<string, LogAddress>([[state.disk, Infinity]]);
  if (state.parent) shared.set(state.parent.disk, state.parent.address);
  for (let base = storage.base; base; base = base.storage.base) shared.set(base.storage.key.slice(0, 40), base.address);
  return shared;
}

/** An address means the same bytes in both disks only below the point where their logs part. */
function forkOf(a: Volume, b: Volume): LogAddress {
  const others = ancestry(b);
  const forks = [...ancestry(a)].map(([disk, address]) => Math.min(address, others.get(disk) ?? -1));
  const fork = Math.max(...forks);
  if (fork < 0) throw new CloudfsError('invalid', 'The two disks share no history, so they cannot be compared.');
  return fork;
}

/** The ranges, from `offset` on, to copy from `to` over `from` to make them equal. It reads no data. */
export async function difference(from: Side, to: Side, offset: number): Promise<Diff> {
  const mapped = await mappedDifference(from, to, offset);
  const mapOf = ({ volume, root }: Side): BlockMap => new BlockMap(volume.storage.pages, root.page);
  return to.volume.storage.inheritance?.difference(mapOf(from), mapOf(to), offset, to.root.size, mapped) ?? mapped;
}

async function mappedDifference(from: Side, to: Side, offset: number): Promise<Diff> {
  const { storage } = to.volume;
  const { size } = to.root;
  const walk = differences(storage.platform.clock, storage.treeOf(to.root), from.volume.storage.treeOf(from.root), {
    first: Math.ceil(offset / BLOCK_BYTES),
    end: Math.ceil(size / BLOCK_BYTES),
    fork: forkOf(from.volume, to.volume),
  });
  const ranges: Diff['ranges'] = [];
  let seen = 0;
  for await (const mappings of walk) {
    for (let index = 0; index < mappings.length; index++) {
      const [start, zero] = [mappings.block(index) * BLOCK_BYTES, mappings.address(index) === 0];
      const length = Math.min(BLOCK_BYTES, size - start);
      const last = ranges.at(-1);
      const continues = last && last.offset + last.length === start && last.zero === zero;
      if (seen++ === MAX_BLOCKS_SEEN || (!continues && ranges.length === MAX_RANGES)) return { ranges, next: start };
      if (continues) last.length += length;
      else ranges.push({ offset: start, length, zero });
    }
  }
  return { ranges, next: null };
}
