import { z } from 'zod';
import { sourceSchema } from './clone.ts';
import {
  diskPointSchema,
  diskSizeSchema,
  kindSchema,
  nameSchema,
  pinSchema,
  pointSchema,
  replicaCountSchema,
} from './disk.ts';
import { countSchema, diskIdSchema, hostIdSchema, versionIdSchema } from './ids.ts';
import { diffSchema, historySchema, scrubSchema, spaceSchema } from './node-procedures.ts';
import { storeProcedures } from './store-procedures.ts';
import { storedDiskSchema, tierReportSchema } from './tier.ts';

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
  /** Both are null while the host is down. */
  freeBytes: countSchema.nullable(),
  replicas: countSchema.nullable(),
});
export type HostInfo = z.infer<typeof hostInfoSchema>;

export const replicaInfoSchema = hostAddressSchema.extend({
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
  /** `unavailable`: no majority. `read-only`: only copies or frozen replicas can be reached. */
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
  /** Snapshots, and the points where branches start. */
  pins: z.array(pinSchema),
  /** Hosts through which a client holds the disk open for writing. */
  attached: z.array(hostIdSchema),
  /** What holds the space on one replica. Only `info` measures it, and gives null if that takes long. */
  space: spaceSchema.nullable(),
  /** Null unless the disk is tiered. */
  tier: tierReportSchema.nullable(),
});
export type DiskInfo = z.infer<typeof diskInfoSchema>;

export const resolutionSchema = z.object({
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
/** A DISK: a name, an ID or a unique ID prefix. */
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
  hosts: { input: none, output: z.array(hostInfoSchema) },
  ls: { input: none, output: z.array(diskInfoSchema) },
  info: { input: disk, output: diskInfoSchema },
  /** `healthy` is false if a disk is degraded or unavailable, or its store is failing or late. Each problem is a sentence with its next step. */
  status: {
    input: none,
    output: z.object({
      healthy: z.boolean(),
      hosts: z.array(hostInfoSchema),
      disks: z.array(diskInfoSchema),
      problems: z.array(z.string()),
    }),
  },
  /** With `wake`, an idle disk elects a primary first, if it can. */
  resolve: { input: rev.extend({ wake: z.boolean().default(false) }), output: resolutionSchema },
  /** Disks by name and size, for NBD's list of exports. Wakes none of them. */
  exports: { input: none, output: z.array(named.extend({ kind: kindSchema, size: countSchema })) },
  /** The addresses of those of these hosts that can be found. */
  locate: { input: z.object({ hosts: z.array(hostIdSchema).max(1024) }), output: z.array(hostAddressSchema) },

  newdisk: {
    input: z.object({
      kind: kindSchema.default('disk'),
      replicas: replicaCountSchema.default(3),
      size: diskSizeSchema,
      name: nameSchema.optional(),
      tier: z.boolean().default(false),
    }),
    output: created,
  },
  /** With `frozen`, discards only the replicas that `force` left behind. */
  rm: { input: disk.extend({ frozen: z.boolean().default(false) }), output: named },
  resize: { input: disk.extend({ size: diskSizeSchema }), output: pointSchema },
  rename: { input: disk.extend({ name: nameSchema }), output: named },

  // These three return once the wish is stored. The cluster carries it out; poll `progress` to wait for that.
  replicas: { input: disk.extend({ count: replicaCountSchema }), output: named },
  /** The replica on `from` goes to `host`. Without `from`: one offline or drained, in that zone, or the primary. */
  move: {
    input: disk.extend({ host, from: host.optional() }),
    output: named.extend({ from: hostAddressSchema, to: hostAddressSchema }),
  },
  /** With `undo`, the host takes replicas again. */
  drain: { input: z.object({ host, undo: z.boolean().default(false) }), output: hostAddressSchema },
  /**
   * Whether a disk has just its target of replicas, or with `storedTo` that much of its log in the store; or
   * whether a drained host has no replica. `detail` is a line for a terminal.
   * `stuck` says why the work cannot go on at present.
   */
  progress: {
    input: z.union([disk.extend({ storedTo: countSchema.optional() }), z.object({ host })]),
    output: z.object({ done: z.boolean(), detail: z.string(), stuck: z.string().nullable() }),
  },
  /** `warning` says what may be lost. A dry run changes nothing, and is refused whenever the real one would be. */
  force: {
    input: disk.extend({ dryRun: z.boolean().default(false) }),
    output: named.extend({
      survivor: hostAddressSchema,
      head: pointSchema,
      missing: z.array(hostAddressSchema),
      warning: z.string(),
    }),
  },
  // These two take as long as the disks are large. Without a DISK they cover every disk.
  scrub: { input: disk.partial(), output: z.array(perReplica.extend({ result: scrubSchema.nullable() })) },
  gc: {
    input: disk.partial(),
    output: z.array(perReplica.extend({ result: z.object({ freedBytes: countSchema }).nullable() })),
  },

  branch: { input: rev.extend({ name: nameSchema.optional() }), output: created.extend({ parent: diskPointSchema }) },
  /** Returns the snapshot's point, also when it deletes it. `disk` may be any REV when one is made. */
  snapshot: { input: disk.extend({ name: nameSchema, delete: z.boolean().default(false) }), output: pointSchema },
  /** Up to `limit` versions, newest first, made before the address `before`; and every pin, however old. */
  log: {
    input: disk.extend({ limit: countSchema.min(1).max(10_000).default(50), before: countSchema.optional() }),
    output: historySchema.extend({
      ...named.shape,
      parent: diskPointSchema.nullable(),
      pins: z.array(pinSchema.extend({ branchName: z.string().nullable() })),
    }),
  },
  /** For the next page, pass `next` as `offset`, and `from` and `to` as `<disk>@<version>`. */
  diff: {
    input: z.object({ from: argument, to: argument, offset: countSchema.default(0) }),
    output: diffSchema.extend({ from: diskPointSchema, to: diskPointSchema }),
  },
  /** `keptAs` is the snapshot that holds the state that was left. */
  rollback: { input: rev, output: named.extend({ to: pointSchema, head: pointSchema, keptAs: z.string() }) },
  /** Deleting a mirror deletes its copy too. */
  mirror: {
    input: disk.extend({ host, delete: z.boolean().default(false) }),
    output: named.extend(hostAddressSchema.shape),
  },

  /** The store has the disk's present version once it has the log up to `storedTo`. Poll `progress` to wait for that. */
  tier: { input: disk, output: named.extend({ storedTo: countSchema }) },
  /** The disks that `restore` can bring back. */
  stored: { input: none, output: z.array(storedDiskSchema) },
  /**
   * `disk` is one of `stored`. The new disk works once this returns, and `progress` tells when it has its own objects and
   * all its replicas. Without a name it takes the stored one, if that is free.
   */
  restore: {
    input: disk.extend({ name: nameSchema.optional(), replicas: replicaCountSchema.default(3) }),
    output: named.extend({ source: diskIdSchema }),
  },

  publishing: storeProcedures.publishing,
  clone: {
    input: sourceSchema.pick({ url: true }).extend({
      replicas: replicaCountSchema.default(3),
      name: nameSchema.optional(),
      tier: z.boolean().default(false),
    }),
    output: created.extend({ version: versionIdSchema }),
  },
  /** Copies from a clone's source for about a second. Call it until `next` is null. */
  fetch: { input: disk, output: storeProcedures.fetch.output.extend({ kind: kindSchema, size: countSchema }) },
  /** `missed` lists the hosts that go on with the old password until they are restarted. */
  changePassword: {
    input: storeProcedures.changePassword.input,
    output: z.object({ missed: z.array(hostAddressSchema) }),
  },
} as const;

export type ClusterProcedures = typeof clusterProcedures;
