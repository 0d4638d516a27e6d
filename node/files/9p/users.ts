import type { Caller } from '../file-system.ts';
import { NO_UID } from './protocol.ts';

const NOBODY = 65_534;

/**
 * Who the attaches of one session stand for. 9P names a user but never its groups, and the hosts' own accounts say
 * nothing about a client's. Linux checks every access against the groups that it knows before it asks, so its
 * users are taken to be in any group. Those of other clients are in none.
 */
export class Users {
  /** Linux attaches by name when it mounts, and by number for each user after that. Other clients give numbers. */
  private checksGroups: boolean | undefined;

  callerOf(name: string, uid: number): Caller {
    this.checksGroups ??= uid === NO_UID;
    return { uid: uid === NO_UID ? uidOf(name) : uid, gid: NOBODY, groups: this.checksGroups ? null : [] };
  }
}

function uidOf(name: string): number {
  if (name === 'root') return 0;
  return /^\d+$/.test(name) && Number(name) < NO_UID ? Number(name) : NOBODY;
}
