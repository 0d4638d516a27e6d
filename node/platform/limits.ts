import { totalmem } from 'node:os';
import type { Limits } from './platform.ts';

const MIB = 2 ** 20;
const DEFAULT_MAP = { share: 1 / 32, least: 64 * MIB, most: 4096 * MIB };
/** With fewer, the parts of a large disk's map would be too many to keep track of. */
const LEAST_SORT_MAPPINGS = 2 ** 18;
/** A mapping's 16 bytes, in lists that grow by doubling. */
const SORTING_BYTES = 32;

/** A share of the host's memory, or of the limit of this process's cgroup if that is lower. */
function defaultMapBytes(): number {
  const { share, least, most } = DEFAULT_MAP;
  return Math.min(most, Math.max(least, share * Math.min(totalmem(), process.constrainedMemory() || Infinity)));
}

/** The sizes that a real host works with, given its memory for block maps. */
export function limitsFor(mapBytes = defaultMapBytes()): Limits {
  return {
    segmentBytes: 32 * MIB,
    checkpointBytes: 128 * MIB,
    pageCacheBytes: 2 * Math.floor(mapBytes / 4),
    bufferMappings: 4096,
    deletionsAtOnce: 4096,
    sortMappings: Math.max(LEAST_SORT_MAPPINGS, Math.floor(mapBytes / 8 / SORTING_BYTES)),
    bandBlocks: 8192,
  };
}
