import type { Point } from '../api/disk.ts';
import { CloudfsError } from '../api/errors.ts';
import type { LogAddress } from '../api/ids.ts';
import type { History } from '../api/node-procedures.ts';
import { parseTime } from '../api/revision.ts';
import { lastAtMost } from '../platform/search.ts';
import { headOf } from './state.ts';
import type { Version, VersionRun } from './versions.ts';
import type { Volume } from './volume.ts';

function pointOf({ version, address, size, time }: Point): Point {
  return { version, address, size, time };
}

/** Each run of versions with the first of them that lies after the horizon, newest run first. */
async function* retainedRuns(volume: Volume): AsyncGenerator<{ run: VersionRun; first: number }> {
  const horizon = volume.state.horizon.address;
  for await (const run of volume.versions.runs()) {
    const first = lastAtMost(run.length, (index) => run.address(index), horizon) + 1;
    if (first < run.length) yield { run, first };
    if (first > 0) return;
  }
}

/**
 * The newest version after the horizon that was made by `time` or ends by `address`, and when the version
 * after it was made.
 */
export async function newestBy(
  volume: Volume,
  time: number,
  address: LogAddress,
): Promise<{ point: Point; nextTime: number | undefined } | undefined> {
  let nextTime: number | undefined;
  for await (const { run, first } of retainedRuns(volume)) {
    const index = Math.max(
      lastAtMost(run.length, (at) => run.time(at), time),
      lastAtMost(run.length, (at) => run.address(at), address),
    );
    if (index >= first) {
      return { point: pointOf(run.at(index)), nextTime: index + 1 < run.length ? run.time(index + 1) : nextTime };
    }
    nextTime = run.time(first);
  }
  return undefined;
}

/** The retained versions whose IDs start with these lower-case hex digits. */
export async function findVersions(volume: Volume, prefix: string): Promise<Point[]> {
  const { state } = volume;
  const known = [headOf(state), state.horizon, ...state.pins.map(({ point }) => point)];
  const found = new Map(known.filter(({ version }) => version.startsWith(prefix)).map((p) => [p.version, p]));
  const isSettled = (): boolean => found.size > 1 || (found.size === 1 && prefix.length === 40);
  if (isSettled()) return [...found.values()];
  for await (const { run, first } of retainedRuns(volume)) {
    for (const version of run.matching(prefix)) {
      if (version.address >= run.address(first)) found.set(version.version, pointOf(version));
    }
    if (isSettled()) break;
  }
  return [...found.values()];
}

export function describeOldest({ state: { horizon } }: Volume): string {
  return `The oldest version that remains is ${horizon.version}, from ${new Date(horizon.time).toISOString()}.`;
}

/** The version that a snapshot's name, a version ID or its prefix, or a time stands for. */
export async function select(volume: Volume, selector: string): Promise<Point> {
  const { state } = volume;
  const snapshot = state.pins.find(({ kind, name }) => kind === 'snapshot' && name === selector);
  if (snapshot) return snapshot.point;
  const gone = (what: string): CloudfsError => new CloudfsError('not-found', `${what} ${describeOldest(volume)}`);
  if (/^[0-9a-f]{8,40}$/i.test(selector)) {
    const [point, ...others] = await findVersions(volume, selector.toLowerCase());
    if (!point) throw gone(`The disk has no version ${selector}, or no longer keeps it.`);
    if (others.length > 0)
      throw new CloudfsError('invalid', `Several versions start with ${selector}. Give more digits.`);
    return point;
  }
  const time = parseTime(selector, volume.storage.platform.clock.wallMs());
  if (time === undefined) {
    throw new CloudfsError(
      'not-found',
      `The disk has no snapshot named ${JSON.stringify(selector)}, and that is neither a version nor a time.`,
    );
  }
  const point = (await newestBy(volume, time, 0))?.point ?? state.horizon;
  if (point.time > time) throw gone(`The disk's history does not reach back to ${new Date(time).toISOString()}.`);
  return point;
}

export async function listHistory(volume: Volume, limit: number, before = Infinity): Promise<History> {
  const { horizon, disk } = volume.state;
  const versions: Version[] = [];
  let total = 1;
  for await (const { run, first } of retainedRuns(volume)) {
    total += run.length - first;
    const last = lastAtMost(run.length, (index) => run.address(index), before - 1);
    for (let index = last; index >= first && versions.length < limit; index--) versions.push(run.at(index));
  }
  if (versions.length < limit && horizon.address < before) {
    versions.push({ ...horizon, kind: horizon.version === disk ? 'create' : 'write', bytes: 0 });
  }
  return { total, oldest: horizon, versions };
}
