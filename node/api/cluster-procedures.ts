import * as z from 'zod';
import { sourceSchema } from './clone.ts';
import {
  diskPointSchema,
  diskSizeSchema,
  inWholeSectors,
  kindSchema,
  nameSchema,
  pinSchema,
  pointSchema,
  replicaCountSchema,
} from './disk.ts';
import { tokenSchema, countSchema, diskIdSchema, hostIdSchema, versionIdSchema } from './ids.ts';
import { ioLimitsSchema, ioReportSchema } from './io.ts';
import { lossesSchema } from './losses.ts';
import { diffSchema, historySchema, scrubSchema, spaceSchema } from './node-procedures.ts';
import { storeProcedures } from './store-procedures.ts';
import { proofSchema, restoredSchema, restoreOptionsSchema, storedDiskSchema, tierReportSchema } from './tier.ts';

/** `address` is the node's `ADDR:PORT`. It is empty for a host that this one has never met. */
export const hostAddressSchema = z.object({ host: hostIdSchema, address: z.string() });
export type HostAddress = z.infer<typeof hostAddressSchema>;

export const hostInfoSchema = z.object({
  id: hostIdSchema,
  address: z.string(),
  state: z.enum(['up', 'down']),
  zone: z.string().nullable(),
  drained: z.boolean(),
  full: z.boolean(),
  /** What is wrong with its drive, as a sentence. */
  trouble: z.string().nullable().default(null),
  /** Both are null while the host is down. */
  freeBytes: countSchema.nullable(),
  replicas: countSchema.nullable(),
  /** That of its data directory. Null while the host is down. */
  format: countSchema.nullable().default(null),
  /** The newest that both its node and its replicator read. Null unless both are up. */
  readsFormat: countSchema.nullable().default(null),
  /** Why it keeps hosts from changing to the newest format, such as "runs an earlier release". */
  holdsFormatBack: z.string().nullable().default(null),
});
export type HostInfo = z.infer<typeof hostInfoSchema>;

const replicaInfoSchema = hostAddressSchema.extend({
  state: z.enum(['synced', 'catching-up', 'offline']),
  version: versionIdSchema.nullable(),
  /** Only voters count toward a majority. A learner is being built, and a copy is read-only. */
  role: z.enum(['voter', 'learner', 'copy', 'frozen']),
  /** How much log it lacks; null while it is offline. */
  lagBytes: countSchema.nullable(),
  fault: z.string().nullable(),
});
export type ReplicaInfo = z.infer<typeof replicaInfoSchema>;

export const diskInfoSchema = z.object({
  id: diskIdSchema,
  kind: kindSchema,
  name: z.string().nullable(),
  size: countSchema,
  version: versionIdSchema,
  /** When `version` was made, in milliseconds since 1970. */
  time: countSchema,
  primary: hostIdSchema.nullable(),
  /**
   * `degraded`: short of sound replicas, with lost blocks, or without room for writes. `unavailable`: no majority.
   * `read-only`: only copies or frozen replicas can be reached.
   */
  health: z.enum(['healthy', 'degraded', 'unavailable', 'read-only']),
  /** How many replicas the disk should have. */
  target: countSchema,
  /** The members; for a `read-only` disk, its copies and frozen replicas. */
  replicas: z.array(replicaInfoSchema),
  /** Asynchronous copies. `lagMs` is how much older a copy's version is than the disk's. */
  mirrors: z.array(replicaInfoSchema.extend({ lagMs: countSchema.nullable() })),
  /** Replicas that `force` left behind. */
  frozen: z.array(replicaInfoSchema),
  parent: diskPointSchema.nullable(),
  /** The URL that a clone, or a branch of one, goes on from. It has no key. */
  source: z.string().nullable(),
  /** Whether its blocks are sealed on the hosts. */
  encrypted: z.boolean(),
  /** Snapshots, and the points where branches start. */
  pins: z.array(pinSchema),
  limits: ioLimitsSchema,
  /** Null unless the disk, or one of its snapshots, has blocks that no replica has intact. */
  losses: lossesSchema.nullable().default(null),
  /** Hosts through which a client holds the disk open for writing. */
  attached: z.array(hostIdSchema),
  /** What holds the space on one replica. Only `info` measures it, and gives null if that takes long. */
  space: spaceSchema.nullable(),
  /** Null unless the disk is tiered. */
  tier: tierReportSchema.nullable(),
});
export type DiskInfo = z.infer<typeof diskInfoSchema>;

const statusSchema = z.object({
  healthy: z.boolean(),
  hosts: z.array(hostInfoSchema),
  disks: z.array(diskInfoSchema),
  problems: z.array(z.string()),
});

const overviewSchema = statusSchema.extend({
  self: hostIdSchema,
  files: z.array(z.object({ host: hostIdSchema, disk: diskIdSchema, usedBytes: countSchema })),
});
export type Overview = z.infer<typeof overviewSchema>;

const resolutionSchema = z.object({
  disk: diskIdSchema,
  kind: kindSchema,
  name: z.string().nullable(),
  size: countSchema,
  /** The members; with a `point`, the reachable hosts that may hold it, best first. */
  hosts: z.array(hostAddressSchema),
  primary: hostIdSchema.nullable(),
  /** Set when the answer is to be served read-only, at this version. */
  point: pointSchema.nullable(),
});
export type Resolution = z.infer<typeof resolutionSchema>;

const argument = z.string().min(1, 'it must not be empty').max(256, 'it is too long');
const none = z.object({});
const size = diskSizeSchema.describe('In bytes. It is rounded up to a multiple of 512.').overwrite(inWholeSectors);
/** A DISK: a name, an ID, or 8 or more of its first digits. */
const disk = z.object({ disk: argument });
/** A REV: a DISK, a version, or `DISK@` and a snapshot, a version or a time. */
const rev = z.object({ rev: argument });
/** A HOST: an ID, a unique ID prefix or an address. */
const host = argument;
const named = z.object({ disk: diskIdSchema, name: z.string().nullable() });
const created = z.object({ disk: diskIdSchema, hosts: z.array(hostAddressSchema) });
/** One replica's part in `scrub` or `gc`. `result` is null exactly when `error` says why. */
const perReplica = named.extend({ ...hostAddressSchema.shape, error: z.string().nullable() });

/** What the commands call, as `POST /api/<name>` on the replicator's port, with JSON both ways. */
export const clusterProcedures = {
  hosts: {
    about: 'List the hosts.',
    input: none,
    output: z.array(hostInfoSchema),
  },
  ls: {
    about: 'List the disks.',
    input: none,
    output: z.array(diskInfoSchema),
  },
  info: {
    about: 'Describe a disk, with what holds its space.',
    input: disk,
    output: diskInfoSchema,
  },
  status: {
    about:
      'Check the cluster. `healthy` is false if a disk is degraded or unavailable, or its store is failing or late.' +
      ' Each problem is a sentence with its next step.',
    input: none,
    output: statusSchema,
  },
  overview: {
    about:
      'Check the cluster without waking a disk or trying the store. `self` is the host that answers, and `files` ' +
      'has the size of every replica that can be reached.',
    input: none,
    output: overviewSchema,
  },
  io: {
    about:
      "Read the IO counters of every host that is up. The counters only grow, until a node restarts. A disk's rate " +
      'is the sum of its rates on all hosts.',
    input: none,
    output: z.array(ioReportSchema.extend({ host: hostIdSchema })),
  },
  space: {
    about: 'Measure what holds the space of one replica. It takes as long as the disk is large, and does not wake it.',
    input: disk,
    output: spaceSchema,
  },
  resolve: {
    about: 'Find the hosts that serve a REV. With `wake`, an idle disk elects a primary first, if it can.',
    input: rev.extend({ wake: z.boolean().default(false) }),
    output: resolutionSchema,
  },
  exports: {
    about: 'List the disks by name and size, without waking any.',
    input: none,
    output: z.array(named.extend({ kind: kindSchema, size: countSchema })),
  },
  locate: {
    about: 'Find the addresses of hosts.',
    input: z.object({ hosts: z.array(hostIdSchema).max(1024) }),
    output: z.array(hostAddressSchema),
  },

  checkName: {
    about: 'Fail unless a new disk could have this name now.',
    input: z.object({ name: nameSchema }),
    output: none,
  },
  newdisk: {
    about: 'Make a disk or a file volume.',
    input: z.object({
      kind: kindSchema.default('disk'),
      replicas: replicaCountSchema.default(3),
      size,
      name: nameSchema.optional(),
      tier: z.boolean().default(false),
      encrypt: z.boolean().default(false),
    }),
    output: created,
  },
  rm: {
    about: 'Remove a disk. With `frozen`, discards only the replicas that `force` left behind.',
    input: disk.extend({ frozen: z.boolean().default(false) }),
    output: named,
  },
  resize: {
    about: 'Grow a disk.',
    input: disk.extend({ size }),
    output: pointSchema,
  },
  rename: {
    about: 'Rename a disk.',
    input: disk.extend({ name: nameSchema }),
    output: named,
  },
  release: {
    about:
      'Have the hosts that are up stop waiting for the NBD clients that lost their connection to an export, so that ' +
      'its name may lead to other contents.',
    input: z.object({ name: argument }),
    output: z.object({ clients: countSchema }),
  },
  limit: {
    about:
      "Set or read a disk's IOPS and bandwidth limits. Null lifts a limit, and one that is left out stays as it is.",
    input: disk.extend(ioLimitsSchema.partial().shape),
    output: named.extend({ limits: ioLimitsSchema }),
  },

  replicas: {
    about: 'Start to change how many replicas a disk has. Poll `progress` to wait for it.',
    input: disk.extend({ count: replicaCountSchema }),
    output: named,
  },
  move: {
    about:
      'Start to move a replica. Poll `progress` to wait for it. The replica on `from` goes to `host`. Without ' +
      '`from`: one offline or drained, in that zone, or the primary.',
    input: disk.extend({ host, from: host.optional() }),
    output: named.extend({ from: hostAddressSchema, to: hostAddressSchema }),
  },
  drain: {
    about:
      'Start to move every replica off a host. Poll `progress` to wait for it. With `undo`, the host takes replicas' +
      ' again. `kept` lists the disks of which it has a mirror or a frozen replica, which stay.',
    input: z.object({ host, undo: z.boolean().default(false) }),
    output: hostAddressSchema.extend({ state: hostInfoSchema.shape.state, kept: z.array(named) }),
  },
  progress: {
    about:
      'Ask whether a disk has just its target of replicas, or with `storedTo` that much ' +
      'of its log in the store; or whether a drained host has no replica. The host must say so itself, ' +
      'unless `writeOff` is set. `detail` is a line for a terminal. `stuck` says why the work cannot go on at present.',
    input: z.union([
      disk.extend({ storedTo: countSchema.optional() }),
      z.object({ host, writeOff: z.boolean().default(false) }),
    ]),
    output: z.object({ done: z.boolean(), detail: z.string(), stuck: z.string().nullable() }),
  },
  force: {
    about:
      'Go on from a surviving minority. `warning` says what may be lost. A dry run changes nothing, and is refused ' +
      'whenever the real one would be. Pass on its `survivor`, and no other replica is taken in its place.',
    input: disk.extend({ dryRun: z.boolean().default(false), survivor: hostIdSchema.optional() }),
    output: named.extend({
      survivor: hostAddressSchema,
      head: pointSchema,
      missing: z.array(hostAddressSchema),
      warning: z.string(),
    }),
  },
  scrub: {
    about: 'Verify and heal every replica. Without `disk` it covers every disk. It takes as long as they are large.',
    input: disk.partial(),
    output: z.array(perReplica.extend({ result: scrubSchema.nullable() })),
  },
  gc: {
    about: 'Collect garbage now. Without `disk` it covers every disk. It takes as long as they are large.',
    input: disk.partial(),
    output: z.array(perReplica.extend({ result: z.object({ freedBytes: countSchema }).nullable() })),
  },

  branch: {
    about: 'Make a writable disk from a REV.',
    input: rev.extend({ name: nameSchema.optional() }),
    output: created.extend({ parent: diskPointSchema }),
  },
  snapshot: {
    about:
      "Take or delete a snapshot. Returns the snapshot's point, also when it deletes it. `disk` may be any REV when" +
      ' one is made.',
    input: disk.extend({ name: nameSchema, delete: z.boolean().default(false) }),
    output: pointSchema,
  },
  log: {
    about:
      "List a disk's history. Up to `limit` versions, newest first, made before the address `before`; and every " +
      'pin, however old.',
    input: disk.extend({ limit: countSchema.min(1).max(10_000).default(50), before: countSchema.optional() }),
    output: historySchema.extend({
      ...named.shape,
      parent: diskPointSchema.nullable(),
      pins: z.array(pinSchema.extend({ branchName: z.string().nullable() })),
    }),
  },
  diff: {
    about:
      'List the byte ranges in which two REVs differ. For the next page, pass `next` as `offset`, and `from` and ' +
      '`to` as `<disk>@<version>`.',
    input: z.object({ from: argument, to: argument, offset: countSchema.default(0) }),
    output: diffSchema.extend({ from: diskPointSchema, to: diskPointSchema }),
  },
  rollback: {
    about: 'Return a disk to a REV. `keptAs` is the snapshot that holds the state that was left.',
    input: rev,
    output: named.extend({ to: pointSchema, head: pointSchema, keptAs: z.string() }),
  },
  mirror: {
    about: 'Keep or delete an asynchronous copy on a host. Deleting a mirror deletes its copy too.',
    input: disk.extend({ host, delete: z.boolean().default(false) }),
    output: named.extend(hostAddressSchema.shape),
  },

  tier: {
    about:
      "Back a disk with the object store. The store has the disk's present version once it has the log up to " +
      '`storedTo`. Poll `progress` to wait for that. `acceptLoss` gives up evicted data that an emptied store lacks.',
    input: disk.extend({ acceptLoss: z.boolean().default(false) }),
    output: named.extend({ storedTo: countSchema }),
  },
  stored: {
    about: 'List the disks that `restore` can bring back.',
    input: none,
    output: z.array(storedDiskSchema),
  },
  restore: {
    about:
      'Make a disk from the store alone. `disk` is one of `stored`. The new disk works once this returns, and ' +
      '`progress` tells when it has its own objects and all its replicas. Without a name it takes the stored one, ' +
      'if that is free. `missing` says what the store lacks; damage that only copying finds shows in `info`.',
    input: restoreOptionsSchema.extend({
      ...disk.shape,
      name: nameSchema.optional(),
      replicas: replicaCountSchema.default(3),
    }),
    output: named.extend({ source: diskIdSchema, ...restoredSchema.shape }),
  },
  verify: {
    about: 'Prove, from the store and the password alone, that one of `stored`, or each, can be restored.',
    input: disk.partial(),
    output: z.array(
      named.extend({ history: tokenSchema.nullable(), result: proofSchema.nullable(), error: z.string().nullable() }),
    ),
  },

  publishing: {
    about: 'Get what `cloudfs publish` needs to write a version.',
    ...storeProcedures.publishing,
  },
  clone: {
    about: 'Make a disk from a published version.',
    input: sourceSchema.pick({ url: true }).extend({
      replicas: replicaCountSchema.default(3),
      name: nameSchema.optional(),
      tier: z.boolean().default(false),
      encrypt: z.boolean().default(false),
    }),
    output: created.extend({ version: versionIdSchema }),
  },
  fetch: {
    about: "Copy from a clone's source for about a second. Call it until `next` is null.",
    input: disk,
    output: storeProcedures.fetch.output.extend({ kind: kindSchema, size: countSchema }),
  },
  changePassword: {
    about:
      "Change the store's password. `missed` lists the hosts that go on with the old password until they are " +
      'restarted. It needs the cluster key, so only `cloudfs change-password` can call it.',
    input: storeProcedures.changePassword.input,
    output: z.object({
      missed: z.array(hostAddressSchema),
      /** How many encrypted disks it rewrapped, and those with a frozen replica or a lone copy, which it cannot. */
      disks: countSchema,
      unchanged: z.array(named),
    }),
  },
} as const;

export type ClusterProcedures = typeof clusterProcedures;
