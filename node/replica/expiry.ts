import { CloudfsError } from '../api/errors.ts';
import { newestBy } from '../volume/history.ts';
import type { State } from '../volume/state.ts';
import type { Host } from './host.ts';
import type { Primary } from './primary.ts';

/** History expires in steps of this share of its limits, so that a busy disk does not move its horizon all the time. */
const STEP = 1 / 8;

/** Unpinned history is the first thing to go when any replica's host is short of space. */
export function isPressed(host: Host, primary: Primary | undefined): boolean {
  const followers = [...(primary?.leader.followers.values() ?? [])];
  return host.platform.files.room() !== 'ample' || followers.some(({ room }) => room !== 'ample');
}

/** When the horizon must next move, by the wall clock. */
export function expiryDueAt(host: Host, state: State, primary: Primary | undefined): number {
  const { historyKeepMs, historyMaxBytes } = host.policy;
  if (state.historySince === null) return Infinity;
  if (state.end - state.horizon.address > historyMaxBytes || isPressed(host, primary)) return -Infinity;
  return state.historySince + historyKeepMs * (1 + STEP);
}

/** Moves the horizon past the versions that are too old, or too far back in the log. */
export async function expireHistory(host: Host, primary: Primary, when: 'due' | 'now'): Promise<void> {
  const { volume } = primary;
  const { state } = volume;
  const { historyKeepMs, historyMaxBytes } = host.policy;
  await primary.current();
  const wallMs = host.platform.clock.wallMs();
  if (when === 'due' && expiryDueAt(host, state, primary) > wallMs) return;
  const tooLong = state.end - state.horizon.address > historyMaxBytes;
  const cutoff = state.end - historyMaxBytes * (1 - STEP);
  // Replicas mostly have their checkpoints at the same addresses. A horizon anywhere else costs each of them a replay.
  const near = volume.storage.roots.filter(({ address }) => Math.abs(address - cutoff) < (historyMaxBytes * STEP) / 2);
  const [checkpoint] = near.sort((a, b) => Math.abs(a.address - cutoff) - Math.abs(b.address - cutoff));
  const sizeCutoff = tooLong ? (checkpoint?.address ?? cutoff) : 0;
  let found = await newestBy(volume, isPressed(host, primary) ? Infinity : wallMs - historyKeepMs, sizeCutoff);
  if (!found && when === 'due') throw new CloudfsError('unavailable', 'No version is old enough to expire yet.');
  // Entries stay whole until the store has them.
  const limit = state.tier?.stored?.head ? state.tier.stored.end : Infinity;
  if (found && found.point.address > limit) found = await newestBy(volume, -1, limit);
  if (!found || found.point.address <= state.horizon.address) return;
  const { point, nextTime = state.versionTime } = found;
  // Taking in the entries after the head lets the whole of the last segment go.
  const sameVersion = point.version === checkpoint?.version ? checkpoint.address : point.address;
  const address = Math.min(point.version === state.version ? state.end : sameVersion, limit);
  primary.command({ kind: 'horizon', point: { ...point, address }, nextTime });
}
