// Answers another replica that needs a block or an entry to heal with.
import { CloudfsError, codeOf } from '../api/errors.ts';
import { blocksAreIntact } from '../engine/log/entry.ts';
import { readEntries } from '../engine/log/reader.ts';
import { damaged } from '../platform/format.ts';
import { requireTrueLoss } from './catch-up.ts';
import type { Host } from './host.ts';
import { type Fetch, sameIncarnation } from './messages.ts';
import type { Replica } from './replica.ts';

/** Never heals in turn, so two damaged replicas cannot wait for each other. */
async function readPiece(replica: Replica | undefined, { what, address, number, incarnation }: Fetch): Promise<Buffer> {
  const volume = replica?.volume;
  if (replica?.isRestarting) throw new CloudfsError('unavailable', 'The replica is starting.');
  if (!volume || !sameIncarnation(replica.incarnation, incarnation)) {
    throw new CloudfsError('not-found', 'This host has no such replica.');
  }
  // Whoever asks may be the one that it would get those bytes from.
  if (address >= volume.state.end) throw new CloudfsError('not-found', 'This replica has not got that far.');
  if (address >= volume.durable) throw new CloudfsError('unavailable', 'That address is not durable here yet.');
  const { segments } = volume.storage;
  if (what === 'entry') {
    const [entry] = await readEntries(segments, address, address + 1, blocksAreIntact);
    return entry?.bytes ?? Buffer.alloc(0);
  }
  const block = await segments.readBlock(address, number, volume.storage.blockBytes);
  if (number === undefined && segments.hasSorted && !block)
    throw new CloudfsError('unavailable', 'This replica finds that block only by its number. Upgrade CloudFS there.');
  if (block) return block;
  throw damaged('This replica cannot read that block.');
}

/** A sick drive may have the last good copy, so its answer must not pass for "I have none". */
export async function serveFetch(host: Host, replica: Replica | undefined, request: Fetch): Promise<Buffer> {
  try {
    return await readPiece(replica, request);
  } catch (error) {
    const isUnread = codeOf(error) === 'damaged' || (replica?.condition === 'member' && !replica.volume);
    if (isUnread) await requireTrueLoss(host, error);
    throw error;
  }
}
