// CONTRACT (being implemented): the signatures below are what node/start.ts and node/http build on.
import type { Logger } from 'pino';
import type { Point } from './api/disk.ts';
import type { DiskId, HostId, LogAddress, VersionId } from './api/ids.ts';
import type { NodeProcedures } from './api/node-procedures.ts';
import type { Handlers } from './api/procedures.ts';
import type { BlockDevice } from './device.ts';
import type { Network } from './peer/network.ts';

export interface Policy {
  historyKeepMs: number;
  historyMaxBytes: number;
  /** Bytes a second, for the whole host. */
  repairBandwidth: number;
  collectBandwidth: number;
  scrubBandwidth: number;
  scrubIntervalMs: number;
}

export interface StreamRequest {
  /** A version, or a disk ID for the whole disk. */
  since: VersionId;
  /** With a disk ID: the receiver already holds everything below this address. */
  after?: LogAddress;
  mode: 'once' | 'follow' | 'image';
  signal: AbortSignal;
}

export declare class StorageNode {
  readonly procedures: Handlers<NodeProcedures>;
  /** One for each local replica that has a log. */
  heads(): { disk: DiskId; version: VersionId }[];
  /** Rejects with `not-found` before any byte is made. The iterable must be run to its end, or `signal` aborted. */
  stream(request: StreamRequest): Promise<AsyncIterable<Buffer>>;
  /** PUT /log; `member` is for `?replica`. Rejects with `conflict` (409) or `invalid` (400). */
  ingest(source: AsyncIterable<Buffer>, as: 'member' | 'copy'): Promise<{ disk: DiskId; version: VersionId }>;
  /** Opens a disk through the gateway. `hosts` is a hint of its members. Rejects with `unavailable` after 30 s. */
  attach(disk: DiskId, hosts: HostId[]): Promise<BlockDevice>;
  /** Opens one version read-only, from whichever of `hosts` has it (this one may be among them). */
  view(disk: DiskId, point: Point, hosts: HostId[]): Promise<BlockDevice>;
  /** Hands primaries over, syncs and closes. */
  close(): Promise<void>;
}

/**
 * Lives in node/open.ts once implemented. Uses `directory`/disks, `directory`/level and `directory`/reserve.
 * The level database's lock keeps a second node out (`conflict`). `onMembers` is told of hosts that the node
 * may need to reach soon, so that their addresses can be fetched while the replicator is up.
 */
export declare function openStorageNode(options: {
  host: HostId;
  directory: string;
  network: Network;
  policy: Policy;
  logger: Logger;
  onMembers: (hosts: HostId[]) => void;
}): Promise<StorageNode>;
