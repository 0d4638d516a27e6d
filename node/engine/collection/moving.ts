// What the two ways of rewriting blocks have in common.
import { crc32 } from '@node-rs/crc32';
import { codeOf } from '../../api/errors.ts';
import type { listOf } from '../block-list.ts';
import type { Storage } from '../storage.ts';
import { batchesOf } from './live-blocks.ts';

/** Called after each piece of IO. It paces the job, and throws to stop it. */
export type Spend = (bytes: number) => Promise<void>;

export async function* blocksToMove(
  storage: Storage,
  list: ReturnType<typeof listOf>,
  spend: Spend,
): AsyncGenerator<Buffer> {
  for (const batch of batchesOf(list)) {
    // A lost block moves as it is, so that it keeps no file. One that the drive will not read may yet come back.
    const piece = await storage.healer.blocks(batch, async (error, index) => {
      const block = await storage.segments.readBlock(
        batch.addresses[index] ?? 0,
        batch.numbers[index],
        storage.blockBytes,
      );
      if (!block || crc32(block) === batch.checksums[index]) throw error;
    });
    yield piece;
    await spend(piece.length);
  }
}

/** Says whether it was done. What cannot be read, or has no room to be written, stays as it was. */
export async function attempt(storage: Storage, rewrite: () => Promise<void>): Promise<boolean> {
  try {
    await storage.rewrites.run(rewrite);
    return true;
  } catch (error) {
    if (codeOf(error) !== 'no-space' && codeOf(error) !== 'damaged') throw error;
    return false;
  }
}
