import * as z from 'zod';
import { addressSchema } from '../node/api/address.ts';
import { nameSchema } from '../node/api/disk.ts';
import { BASE_FORMAT, nodeFormatSchema } from '../node/api/format.ts';
import { countSchema, diskIdSchema, hostIdSchema, tokenSchema } from '../node/api/ids.ts';
import { batchSchema, foundSchema, keySchema, pointerSchema } from './dht/transport.ts';
import { hostRecordSchema, MAX_HOSTS } from './hosts/roster.ts';
import { MAX_WISHES, wishSchema } from './hosts/operator-requests.ts';

export const MAX_FAULTY = 256;

/** Its size does not grow with the number of healthy disks. */
const greetingSchema = z.object({
  record: hostRecordSchema,
  /** Where the node listens, which may be a wildcard. */
  listen: addressSchema,
  /** The newest format that the replicator reads. It is not in the record, which others pass on when it is stale. */
  reads: countSchema.default(BASE_FORMAT),
  /** Null while the node is down. `run` changes when the node restarts. */
  node: z
    .object({
      run: tokenSchema,
      full: z.boolean(),
      trouble: z.string().nullable().default(null),
      freeBytes: countSchema,
      spareBytes: countSchema.nullable().default(null),
      replicas: countSchema,
      format: nodeFormatSchema,
    })
    .nullable(),
  /** Local replicas that have been out of service, or on a sick or full drive, for `repair.after`; and those that do not fit. */
  faulty: z.array(diskIdSchema).max(MAX_FAULTY),
  gossipDigest: z.string(),
  /** Covers the disks that the two hosts share; null if the sender cannot tell. */
  sharedDigest: z.string().nullable(),
});
export type Greeting = z.infer<typeof greetingSchema>;

const gossipSchema = z.object({
  hosts: z.array(hostRecordSchema).max(MAX_HOSTS),
  wishes: z.array(wishSchema).max(MAX_WISHES),
});
export type Gossip = z.infer<typeof gossipSchema>;

const none = z.object({});
const disk = z.object({ disk: diskIdSchema });
const claim = z.object({ name: nameSchema, token: tokenSchema });

/** What replicators ask of each other, as `POST /peer/<name>` inside a peer link. */
export const peerProcedures = {
  greet: { input: greetingSchema, output: greetingSchema },
  gossip: { input: gossipSchema, output: gossipSchema.extend({ stored: z.boolean() }) },
  find: { input: z.object({ key: keySchema }), output: foundSchema },
  store: { input: z.object({ batch: batchSchema }), output: none },
  /** The pointers kept here that lead from a disk's ID to one of these hosts. */
  pointersTo: { input: z.object({ hosts: z.array(hostIdSchema).max(MAX_HOSTS) }), output: z.array(pointerSchema) },
  /** Local replicas with this name, or with an ID that starts so. */
  search: { input: z.object({ text: z.string().max(256) }), output: z.array(diskIdSchema) },
  claim: { input: claim, output: z.object({ granted: z.boolean() }) },
  release: { input: claim, output: none },
  /** Has the replicator look after a disk now. `hosts` is a hint of its members. */
  tend: { input: disk.extend({ hosts: z.array(hostIdSchema).max(64) }), output: none },
  /** What last kept the replicator from repairing these disks. */
  obstacles: {
    input: z.object({ disks: z.array(diskIdSchema) }),
    output: z.array(disk.extend({ reason: z.string() })),
  },
  startMirror: { input: disk, output: none },
  stopMirror: { input: disk, output: none },
  mirrors: { input: none, output: z.array(disk.extend({ fault: z.string().nullable() })) },
} as const;

export type PeerProcedures = typeof peerProcedures;
