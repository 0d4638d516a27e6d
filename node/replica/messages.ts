import * as z from 'zod';
import { type Incarnation, incarnationSchema } from '../api/disk.ts';
import { countSchema, diskIdSchema, tokenSchema } from '../api/ids.ts';
import { raftMessageSchema } from './raft/messages.ts';
import { runSchema } from './runs.ts';

export const MAX_SUSPECTS = 64;

const disk = diskIdSchema;
const incarnation = incarnationSchema;

/** What the replicas of a disk say to each other. */
export const replicaMessageSchema = z.discriminatedUnion('type', [
  /** The payload of an append is its entries. Votes and heartbeats also say what the sender has `seen` of the receiver. */
  z.object({
    type: z.literal('raft'),
    disk,
    incarnation,
    token: tokenSchema,
    message: raftMessageSchema,
    seen: runSchema.optional(),
  }),
  /** The sender has no replica that could take part. */
  z.object({ type: z.literal('absent'), disk }),
  /** Asks an idle primary to make its log durable, and to tell its followers. */
  z.object({ type: z.literal('announce'), disk }),
  /** Asks the primary to audit the store, and to read these objects. The sender has the log from `from` on. */
  z.object({
    type: z.literal('suspects'),
    disk,
    objects: z.array(z.string().max(256)).max(MAX_SUSPECTS),
    from: countSchema,
  }),
  z.object({ type: z.literal('removed'), disk }),
  z.object({ type: z.literal('superseded'), disk, incarnation }),
  /** A call that succeeds if the replica can open its encrypted disk. */
  z.object({ type: z.literal('unlock'), call: tokenSchema, disk }),
  /** A call for durable bytes, to heal with. */
  z.object({
    type: z.literal('fetch'),
    call: tokenSchema,
    disk,
    incarnation,
    what: z.enum(['block', 'entry']),
    address: countSchema,
    /** A block's number in the disk. A host of format 1 gives none. */
    number: countSchema.optional(),
  }),
]);
export type ReplicaMessage = z.infer<typeof replicaMessageSchema>;

export type Fetch = Extract<ReplicaMessage, { type: 'fetch' }>;

export function sameIncarnation(a: Incarnation, b: Incarnation): boolean {
  return a.generation === b.generation && a.token === b.token;
}
