import * as z from 'zod';
import { sourceSchema } from './clone.ts';
import {
  diskPointSchema,
  diskSizeSchema,
  incarnationSchema,
  kindSchema,
  membersSchema,
  nameSchema,
  pinKeySchema,
  pinSchema,
  pointSchema,
  replicaCountSchema,
} from './disk.ts';
import { nodeFormatSchema } from './format.ts';
import { countSchema, diskIdSchema, hostIdSchema, tokenSchema, versionIdSchema } from './ids.ts';
import { ioLimitsSchema, ioReportSchema } from './io.ts';
import { lossesSchema } from './losses.ts';
import {
  auditDepthSchema,
  proofSchema,
  restoredSchema,
  restoreOptionsSchema,
  storedDiskSchema,
  tierReportSchema,
} from './tier.ts';

/** What one host knows of one disk, without asking any other. */
const replicaReportSchema = z.object({
  disk: diskIdSchema,
  token: tokenSchema,
  condition: z.enum([
    'tentative', // made by `create` and not yet confirmed; invisible to users
    'member', // takes part in the disk's Raft group, or is being seeded for it
    'copy', // read-only, fed by PUT /log
    'frozen', // superseded by `force`; read-only
    'removed', // the tombstone of a removed disk
  ]),
  /** Why the replica is out of service or has lost its vote. It clears once the replica votes again. */
  fault: z.string().nullable(),
  /** Its files may be an old copy, so it does not count fully until it has caught up with a primary. */
  restored: z.boolean().default(false),
  /** Whether it knows of lost blocks, in any version. */
  hasLosses: z.boolean().default(false),
  /** How long ago it last took in entries, or part of an image. Null if it has not, or does not say. */
  quietMs: countSchema.nullable().default(null),
  /** Null for a tombstone, a replica that awaits its first image, and one that cannot be opened. */
  log: z
    .object({
      kind: kindSchema,
      source: sourceSchema.nullable(),
      encrypted: z.boolean(),
      name: z.string().nullable(),
      head: pointSchema,
      end: countSchema,
      durable: countSchema,
      /** The term of the last entry. Logs compare by incarnation, then this, then `end`. */
      term: countSchema,
      incarnation: incarnationSchema,
      members: membersSchema,
      /** Where the entry that set `members` ends. They are settled once `durable` reaches it. */
      membersEnd: countSchema,
      parent: diskPointSchema.nullable(),
      pins: z.array(pinSchema),
      limits: ioLimitsSchema,
      tier: tierReportSchema.nullable(),
    })
    .nullable(),
  /** The last primary that this replica heard from. Only a host that names itself is to be believed. */
  primary: hostIdSchema.nullable(),
  /** Filled on the primary. A follower that `needsImage` has no replica, or is behind the horizon. */
  followers: z.array(z.object({ host: hostIdSchema, end: countSchema, needsImage: z.boolean() })),
});
export type ReplicaReport = z.infer<typeof replicaReportSchema>;

const changeSchema = z.discriminatedUnion('kind', [
  z.object({ kind: z.literal('resize'), size: diskSizeSchema }),
  z.object({ kind: z.literal('rename'), name: nameSchema }),
  /** A limit that is left out stays as it is. */
  z.object({ kind: z.literal('limit'), limits: ioLimitsSchema.partial() }),
  z.object({ kind: z.literal('remove') }),
  z.object({ kind: z.literal('set-target'), target: replicaCountSchema }),
  /** Adds a learner. */
  z.object({ kind: z.literal('add-member'), host: hostIdSchema }),
  /** Refused for the primary itself (transfer first), and if the voters left in touch are no majority. */
  z.object({ kind: z.literal('remove-member'), host: hostIdSchema }),
  z.object({ kind: z.literal('transfer'), host: hostIdSchema }),
  z.object({ kind: z.literal('pin'), key: pinKeySchema, point: pointSchema }),
  z.object({ kind: z.literal('unpin'), key: pinKeySchema }),
  /** Keeps the state that it leaves as a snapshot named `keepAs`. */
  z.object({ kind: z.literal('rollback'), point: pointSchema, keepAs: nameSchema }),
  /** Applies `history.keep` and `history.max_size` now. */
  z.object({ kind: z.literal('expire') }),
  /** Backs the disk with the store, if it is not yet, and starts at once on what the store lacks. */
  z.object({ kind: z.literal('tier') }),
]);
export type Change = z.infer<typeof changeSchema>;

export const historySchema = z.object({
  /** How many versions lie at or after the horizon. */
  total: countSchema,
  oldest: pointSchema,
  /** Newest first. */
  versions: z.array(
    pointSchema.extend({ kind: z.enum(['create', 'write', 'resize', 'rollback']), bytes: countSchema }),
  ),
});
export type History = z.infer<typeof historySchema>;

export const diffSchema = z.object({
  ranges: z.array(z.object({ offset: countSchema, length: countSchema, zero: z.boolean() })),
  /** The offset to ask from for more, or null at the end. */
  next: countSchema.nullable(),
});
export type Diff = z.infer<typeof diffSchema>;

export const spaceSchema = z.object({
  /** The replica's files: the sum of live, history, pins and garbage. */
  usedBytes: countSchema,
  liveBytes: countSchema,
  historyBytes: countSchema,
  garbageBytes: countSchema,
  /** Held by a pin and by nothing newer. */
  pins: z.array(pinKeySchema.extend({ bytes: countSchema })),
  /** Live data that a branch reads from its parent's files. */
  sharedBytes: countSchema,
  /** Whether a clone still takes blocks from its source. */
  needsSource: z.boolean(),
  /** Set if these figures are from an earlier measurement, since a new one takes too long to wait for. */
  ageMs: countSchema.optional(),
});
export type Space = z.infer<typeof spaceSchema>;

/** What a rebuild of a replica moves, and how much of that has come. */
const footprintSchema = z.object({
  disk: diskIdSchema,
  ownBytes: countSchema,
  /** What a branch reads from its parent's files, and has to bring along to a host that lacks them. */
  inheritedBytes: countSchema,
  /** Of an image that is still arriving. */
  stagedBytes: countSchema,
});
export type Footprint = z.infer<typeof footprintSchema>;

/** `lost` also counts what only the history has. */
export const scrubSchema = z.object({
  checkedBytes: countSchema,
  healed: countSchema,
  lost: countSchema,
  losses: lossesSchema.optional(),
  /** Whether this replica checked the store too, as the primary of a tiered disk does. */
  hasCheckedStore: z.boolean().optional(),
});
export type Scrub = z.infer<typeof scrubSchema>;

const none = z.object({});
const disk = z.object({ disk: diskIdSchema });

/** What a node does for replicators, as `POST /node/<name>` with JSON both ways. */
export const nodeProcedures = {
  /** `attached` lists the disks that clients hold open for writing through this host. */
  status: {
    input: none,
    output: z.object({
      host: hostIdSchema,
      freeBytes: countSchema,
      full: z.boolean(),
      /** What new replicas may take. Null if the node does not say. */
      spareBytes: countSchema.nullable().default(null),
      /** What is wrong with the host's drive. */
      trouble: z.string().nullable().default(null),
      attached: z.array(diskIdSchema),
      /** Its time of day. */
      clockMs: z.number().optional(),
      format: nodeFormatSchema,
    }),
  },
  /** Lets the node write the format that the hosts have agreed on, which must be its newest. */
  raiseFormat: { input: z.object({ to: countSchema }), output: nodeFormatSchema },
  /** When the node's clock read `clockMs`, those of most hosts were `offsetMs` later. Null if no majority agreed. */
  adviseTime: { input: z.object({ clockMs: z.number(), offsetMs: z.number().nullable() }), output: none },
  /** Stops waiting for the NBD clients that lost their connection to this export. */
  release: { input: z.object({ name: z.string() }), output: z.object({ clients: countSchema }) },
  io: { input: none, output: ioReportSchema },
  /** The size of each replica's files. That of a large one may be some minutes old. */
  sizes: { input: none, output: z.array(disk.extend({ usedBytes: countSchema })) },
  footprints: { input: z.object({ disks: z.array(diskIdSchema) }), output: z.array(footprintSchema) },
  losses: { input: disk, output: lossesSchema },
  /** The named local replicas, or all. */
  replicas: { input: z.object({ disks: z.array(diskIdSchema).optional() }), output: z.array(replicaReportSchema) },
  /**
   * The replicas whose condition, fault, name, members, pins, primary or followers' need of an image
   * changed after `cursor`; writes are no change. A cursor from another run of the node, or none, gives
   * all of them. `count` is how many there are, so that the caller can tell when some were discarded.
   */
  changes: {
    input: z.object({ cursor: z.string().optional() }),
    output: z.object({
      cursor: z.string(),
      all: z.boolean(),
      count: countSchema,
      replicas: z.array(replicaReportSchema),
    }),
  },
  /** Makes a disk's first entry, and so its ID. Stores nothing. A branch is tiered, or encrypted, if its parent here is. */
  plan: {
    input: z.object({
      kind: kindSchema.default('disk'),
      source: sourceSchema.nullable().default(null),
      size: diskSizeSchema,
      parent: diskPointSchema.nullable(),
      tier: z.boolean().default(false),
      encrypt: z.boolean().default(false),
    }),
    output: z.object({ disk: diskIdSchema, genesis: z.base64() }),
  },
  /** Makes a tentative replica. Every voter gets the same input, once. A branch needs its parent here. */
  create: {
    input: z.object({ genesis: z.base64(), name: nameSchema.nullable(), members: membersSchema }),
    output: none,
  },
  confirm: { input: disk, output: none },
  /** Deletes the local replica, if it still has this token. Leaves no tombstone. */
  discard: { input: disk.extend({ token: tokenSchema }), output: none },
  /** Turns the local replica into a tombstone, because another host has one. */
  bury: { input: disk, output: none },
  /** Freezes the local replica if `incarnation` supersedes its own. */
  supersede: { input: disk.extend({ incarnation: incarnationSchema }), output: none },
  /** Goes on from this replica alone, as a new incarnation. `conflict` if its log no longer reaches `seen`. */
  force: { input: disk.extend({ seen: z.object({ end: countSchema, term: countSchema }).optional() }), output: none },
  /** Starts an election if need be, and has the primary catch up its followers. `unavailable` after 5 s. */
  primary: { input: disk, output: z.object({ primary: hostIdSchema }) },
  /**
   * Returns once the change is durable, with the head after it. `not-primary` if it was not made, and
   * `conflict` if `membersEnd` is given and the members have changed since.
   */
  change: { input: disk.extend({ change: changeSchema, membersEnd: countSchema.optional() }), output: pointSchema },
  /**
   * Readies this host for an image, and says from which address it needs one: pipe the primary's
   * `GET /stream?<disk>&after=<after>&image` to `PUT /log?replica`, or for a copy
   * `GET /stream?<disk>&after=<after>&follow` to `PUT /log`. A branch shares its `parent` if that is here.
   */
  intake: {
    input: disk.extend({ as: z.enum(['member', 'copy']), parent: diskPointSchema.nullable() }),
    output: z.object({ after: countSchema, hasLog: z.boolean().default(false) }),
  },
  /** A durable version, by what follows the `@` of a REV; the head without one. Ask the primary, if any. */
  point: { input: disk.extend({ selector: z.string().max(128).optional() }), output: pointSchema },
  /** Which local replica retains this version. */
  find: { input: z.object({ version: versionIdSchema }), output: diskPointSchema.nullable() },
  /** Up to `limit` versions that were made before the address `before`. */
  history: {
    input: disk.extend({ limit: countSchema.max(10_000), before: countSchema.optional() }),
    output: historySchema,
  },
  /** Both disks must be on this host. */
  diff: { input: z.object({ from: diskPointSchema, to: diskPointSchema, offset: countSchema }), output: diffSchema },
  // These three take as long as the disk is large.
  space: { input: disk.extend({ withinMs: countSchema.optional() }), output: spaceSchema },
  collect: { input: disk, output: z.object({ freedBytes: countSchema }) },
  scrub: { input: disk, output: scrubSchema },
  /** Fails unless this host can write to its store, and finds its disks there. */
  probeStore: { input: none, output: none },
  stored: { input: none, output: z.array(storedDiskSchema) },
  /** Has the primary audit the store. Null means that it is still at it: ask again. `acceptLoss` gives up evicted data. */
  audit: {
    input: disk.extend({ depth: auditDepthSchema, acceptLoss: z.boolean().optional() }),
    output: tierReportSchema.nullable(),
  },
  /** Makes a new disk's only replica from the store's version of `source`. Takes as long as its maps are large. */
  restore: {
    input: z.object({ source: diskIdSchema, name: nameSchema.nullable(), target: replicaCountSchema }),
    output: disk.extend(restoredSchema.shape),
  },
  /** The same with options, which an earlier release would pass over in silence. Without tiering it reads all data. */
  restoreWith: {
    input: restoreOptionsSchema.extend({
      source: diskIdSchema,
      name: nameSchema.nullable(),
      target: replicaCountSchema,
    }),
    output: disk.extend(restoredSchema.shape),
  },
  /** Reads all that a restore would, with keys that it takes from the store anew. */
  verify: { input: z.object({ source: diskIdSchema, history: tokenSchema.optional() }), output: proofSchema },
  /** Deletes from the store the incarnations that `force` left behind. */
  forgetIncarnations: { input: disk, output: z.object({ count: countSchema }) },
} as const;

export type NodeProcedures = typeof nodeProcedures;
