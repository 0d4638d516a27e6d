// What a replica needs of tiering, which is built on replicas and so cannot be imported from here.
import type { LogAddress } from '../api/ids.ts';
import type { Scrub } from '../api/node-procedures.ts';
import type { AuditDepth } from '../api/tier.ts';
import type { TierOrigin } from '../engine/log/tiering.ts';
import type { Spend } from '../engine/collection/moving.ts';
import type { Remote } from '../engine/integrity/healer.ts';
import type { State } from '../engine/state.ts';
import type { Host } from './host.ts';
import type { Primary } from './primary.ts';

export interface StoredLog extends Remote {
  /** Whether [from, to) can be read back at present. */
  holds(from: LogAddress, to: LogAddress, isThorough: boolean, checked?: Set<string>): Promise<boolean>;
}

/** A primary's work for the store. */
export interface Uploads {
  readonly primary: Primary;
  readonly fault: string | null;
  hurry(): void;
  collectNow(): Promise<void>;
  audit(depth: AuditDepth, spend?: Spend): Promise<Scrub>;
  suspect(objects: string[], from?: LogAddress): void;
  acceptLoss(): void;
}

export interface TierPort {
  openLog(host: Host, state: () => State | undefined, suspect: (objects: string[]) => void): StoredLog;
  /** Fails unless the store works. */
  newTiering(host: Host): Promise<TierOrigin>;
  /** Fails while a branch of the disk would not outlive it in the store. */
  awaitHeirs(host: Host, state: State): Promise<void>;
}
