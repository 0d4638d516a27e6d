// Tells whether a write that is sent again could undo a later write of another client.
import type { Token } from '../../api/ids.ts';
import { endOfTerm } from '../../engine/log/terms.ts';
import { blocksOf } from '../../engine/reading.ts';
import type { Volume } from '../../engine/volume.ts';
import type { Write } from '../../engine/writing.ts';
import type { Position } from '../messages.ts';

const MAX_CHECKED_BLOCKS = 2 ** 16;

/**
 * Whether another attachment may have changed any of these blocks since `seen`. It errs towards yes. A write
 * can be held up anywhere, for any time, while its client gives up, attaches elsewhere and writes newer data.
 */
export function mayBeOvertaken({ state, map }: Volume, attachment: Token, seen: Position, writes: Write[]): boolean {
  // What followed the end of that term in this log is news to the gateway, whatever its address.
  const since = Math.min(seen.end, endOfTerm(state, seen.term) ?? 0);
  let wrote = false;
  let zeroed = false;
  for (const other of state.attachments) {
    wrote ||= other.end > since && other.id !== attachment;
    zeroed ||= other.zeroEnd > since && other.id !== attachment;
  }
  if (state.forgottenEnd > since) return true;
  if (!wrote) return false;
  return writes.some(({ offset, length }) => {
    const [first, count] = blocksOf(offset, length);
    if (count > MAX_CHECKED_BLOCKS) return true;
    return map.find(first, count).addresses.some((address) => (address === 0 ? zeroed : address >= since));
  });
}
