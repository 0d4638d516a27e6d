// Puts a map's blocks in the order of their addresses, in bounded memory.
import { codeOf } from '../../api/errors.ts';
import type { LogAddress } from '../../api/ids.ts';
import { seal, unseal } from '../../platform/format.ts';
import { nextTurn, type Platform } from '../../platform/platform.ts';
import { BLOCK_BYTES } from '../log/entry.ts';
import { SCRATCH_SUFFIX } from '../log/segments.ts';
import { Mappings } from '../map/mappings.ts';
import type { Storage } from '../storage.ts';

const MAX_STRETCHES = 65_536;
const MAPPINGS_PER_TURN = 16_384;

/** Gives the blocks whose addresses are in [from, to), in any order. Each call walks the maps. */
type Walk = (from: LogAddress, to: LogAddress) => AsyncIterable<Mappings>;

/** Addresses whose blocks fit in memory together, and where the scratch file has them. */
interface Window {
  from: LogAddress;
  to: LogAddress;
  unwritten: Mappings;
  records: { position: number; bytes: number }[];
}

/** Blocks that are gathered by equal stretches of the log, each of which is then small enough to sort without a pause. */
class Stretches {
  readonly #lists = new Map<number, Mappings>();

  constructor(
    private readonly from: LogAddress,
    private readonly width: number,
  ) {}

  indexOf(address: LogAddress): number {
    return Math.floor((address - this.from) / this.width);
  }

  add(mappings: Mappings): void {
    for (let index = 0; index < mappings.length; index++) {
      const at = this.indexOf(mappings.address(index));
      let list = this.#lists.get(at);
      if (!list) this.#lists.set(at, (list = new Mappings()));
      list.pushFrom(mappings, index);
    }
  }

  clear(): void {
    this.#lists.clear();
  }

  async *drain({ clock }: Platform): AsyncGenerator<Mappings, void> {
    let inTurn = 0;
    for (const at of Float64Array.from(this.#lists.keys()).sort()) {
      const list = this.#lists.get(at) ?? new Mappings();
      this.#lists.delete(at);
      // No two blocks overlap, so one number holds both a block's rank and its index.
      const keys = new Float64Array(list.length);
      for (let index = 0, start = this.from + at * this.width; index < list.length; index++)
        keys[index] = Math.floor((list.address(index) - start) / BLOCK_BYTES) * list.length + index;
      const sorted = Mappings.withRoomFor(list.length);
      for (const key of keys.sort()) sorted.pushFrom(list, key % list.length);
      yield sorted;
      if ((inTurn += list.length) < MAPPINGS_PER_TURN) continue;
      inTurn = 0;
      await nextTurn(clock);
    }
  }
}

/** Writes each window's blocks to the file, and says whether there was room. */
async function scatter(
  { files, limits }: Platform,
  path: string,
  all: AsyncIterable<Mappings>,
  windows: Window[],
  windowOf: (address: LogAddress) => Window | undefined,
): Promise<boolean> {
  const recordMappings = Math.ceil(limits.sortMappings / windows.length / 2);
  let position = 0;
  const write = (window: Window): boolean => {
    const record = seal(window.unwritten.bytes);
    if (files.room() !== 'ample') return false;
    try {
      files.write(path, record, position, true);
    } catch {
      return false;
    }
    window.records.push({ position, bytes: record.length });
    position += record.length;
    window.unwritten = new Mappings();
    return true;
  };
  for await (const mappings of all) {
    for (let index = 0; index < mappings.length; index++) {
      const window = windowOf(mappings.address(index));
      window?.unwritten.pushFrom(mappings, index);
      if (window && window.unwritten.length >= recordMappings && !write(window)) return false;
    }
  }
  return windows.every(write);
}

/** Says whether the file gave them all back. */
async function gather({ files }: Platform, path: string, { records }: Window, into: Stretches): Promise<boolean> {
  try {
    for (const { position, bytes } of records) {
      const record = Buffer.alloc(bytes);
      await files.read(path, record, position);
      into.add(Mappings.from(unseal(record, path)));
    }
    return true;
  } catch (error) {
    if (codeOf(error) === undefined) throw error;
    into.clear();
    return false;
  }
}

/**
 * What fits in memory takes one walk. More takes a second, which deals the blocks out to a scratch file. Only a host
 * with no room for that walks once for each part that fits.
 */
export async function* byAddress(
  { platform, directory }: Storage,
  from: LogAddress,
  to: LogAddress,
  walk: Walk,
): AsyncGenerator<Mappings> {
  if (from >= to) return;
  const { segmentBytes, sortMappings } = platform.limits;
  const width = Math.max(segmentBytes, Math.ceil((to - from) / MAX_STRETCHES));
  const stretches = new Stretches(from, width);
  const counts = new Float64Array(stretches.indexOf(to - 1) + 1);
  let total = 0;
  for await (const mappings of walk(from, to)) {
    for (let index = 0; index < mappings.length; index++) {
      const at = stretches.indexOf(mappings.address(index));
      counts[at] = (counts[at] ?? 0) + 1;
    }
    if ((total += mappings.length) <= sortMappings) stretches.add(mappings);
    else stretches.clear();
  }
  if (total <= sortMappings) return yield* stretches.drain(platform);

  const windows: Window[] = [];
  let inWindow = Infinity;
  const windowAt = Array.from(counts, (count, at) => {
    if (count > 0 && (inWindow += count) > sortMappings) {
      windows.push({ from: from + at * width, to, unwritten: new Mappings(), records: [] });
      inWindow = count;
    }
    const window = windows.at(-1);
    if (window) window.to = Math.min(to, from + (at + 1) * width);
    return window;
  });
  const path = `${directory}/${platform.random.token()}${SCRATCH_SUFFIX}`;
  const removeScratch = (): Promise<void> => platform.files.remove(path).catch(() => undefined);
  try {
    const windowOf = (address: LogAddress): Window | undefined => windowAt[stretches.indexOf(address)];
    const isScattered = await scatter(platform, path, walk(from, to), windows, windowOf);
    if (!isScattered) await removeScratch();
    for (const window of windows) {
      if (!isScattered || !(await gather(platform, path, window, stretches))) {
        for await (const mappings of walk(window.from, window.to)) stretches.add(mappings);
      }
      yield* stretches.drain(platform);
    }
  } finally {
    await removeScratch();
  }
}
