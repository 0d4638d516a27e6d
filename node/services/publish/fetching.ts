// Copies a clone's inherited blocks into its own log.
import { FETCHING_ATTACHMENT } from '../../api/clone.ts';
import { CloudfsError } from '../../api/errors.ts';
import type { Inheritance } from '../../engine/clone/inheritance.ts';
import { type Run, take, within, without } from '../../engine/map/runs.ts';
import { BLOCK_BYTES } from '../../engine/log/entry.ts';
import type { Primary } from '../../replica/primary.ts';
import { toBlocks, type Write } from '../../engine/writing.ts';

const STEP_MS = 1000;
/** For one entry. */
const MAX_BLOCKS = 256;
const MAX_RUNS = 256;

interface FetchedStretch extends Run {
  data: (Run & { blocks: Buffer; start: number })[];
}

/** What the source has from `first` on, up to an entry's worth of data. */
async function readStretch({ image, blocks }: Inheritance, first: number): Promise<FetchedStretch> {
  const runs = [];
  let [end, left] = [blocks.end, MAX_BLOCKS];
  for await (const run of image.dataRuns({ first, end })) {
    const count = Math.min(left, run.end - run.first);
    runs.push({
      first: run.first,
      end: run.first + count,
      start: run.first,
      blocks: Buffer.alloc(count * BLOCK_BYTES),
    });
    if ((left -= count) > 0) continue;
    end = run.first + count;
    break;
  }
  await Promise.all(runs.map((run) => image.read(run.first, run.blocks)));
  return { first, end, data: runs };
}

/** Looks at the map and appends in one step, so it never lands on a block that a client has written meanwhile. */
function adopt(primary: Primary, inheritance: Inheritance, stretch: FetchedStretch): void {
  const { runs } = take(inheritance.runs(primary.volume.map, stretch), MAX_RUNS);
  const writeOf = ({ first, end }: Run, data?: Buffer): Write => {
    const length = (end - first) * BLOCK_BYTES;
    return { offset: first * BLOCK_BYTES, length, data: data?.subarray(0, length) };
  };
  const writes = [
    ...within(stretch.data, runs).map((run) =>
      writeOf(run, run.blocks.subarray((run.first - run.start) * BLOCK_BYTES)),
    ),
    ...Array.from(without(runs, stretch.data), (run) => writeOf(run)),
  ];
  if (writes.length > 0) primary.write({ attachment: FETCHING_ATTACHMENT, sequence: 0 }, toBlocks(writes, new Map()));
}

/**
 * Writes inherited blocks into the clone's own log, for about a second. Resolves, once that is durable, with the offset of
 * the first block that it still inherits. The map is all the state there is, so any primary can go on from any other.
 */
export async function fetchSome(primary: Primary): Promise<number | null> {
  const { storage, map } = primary.volume;
  const { inheritance } = storage;
  const { clock } = storage.platform;
  if (!inheritance) throw new CloudfsError('invalid', 'That disk is no clone, so it has nothing to fetch.');
  const firstInherited = (): number | undefined => take(inheritance.runs(map), 1).runs[0]?.first;
  await primary.current();
  let first = firstInherited();
  for (const deadline = clock.now() + STEP_MS; first !== undefined && clock.now() < deadline;) {
    const stretch = await readStretch(inheritance, first);
    while (!primary.takesWrites) await primary.writable();
    if (primary.isFull) throw new CloudfsError('no-space', "The disk's hosts are out of space. Free some.");
    adopt(primary, inheritance, stretch);
    first = firstInherited();
  }
  await primary.flush();
  return first === undefined ? null : first * BLOCK_BYTES;
}
