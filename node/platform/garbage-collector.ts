import { setFlagsFromString } from 'node:v8';

/**
 * A node has a small heap, and passes hundreds of MiB a second through short-lived buffers. V8 counts those against
 * the heap, and so by default marks all of it ten times a second, which takes half of a busy node's time.
 */
export function tuneGarbageCollector(): void {
  // Dead buffers stop counting at once, not at the next collection.
  setFlagsFromString('--no-concurrent-array-buffer-sweeping');
  setFlagsFromString('--heap-growing-percent=200');
  // Little survives, so waking threads for it costs more than it saves.
  setFlagsFromString('--no-parallel-scavenge');
}
