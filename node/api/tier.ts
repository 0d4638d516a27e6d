import * as z from 'zod';
import { kindSchema, pointSchema } from './disk.ts';
import { countSchema, diskIdSchema } from './ids.ts';

/** How a tiered disk stands in the store, as one replica sees it. */
export const tierReportSchema = z.object({
  /** What `restore` would bring back. Null until the first upload is through. */
  stored: pointSchema.nullable(),
  /** How much of the log the store has, and how much it must have to show every change. */
  storedEnd: countSchema,
  changedEnd: countSchema,
  /** False while the disk still depends on the one that it was branched or restored from. */
  independent: z.boolean(),
  /** Its objects, including those that it shares. */
  storedBytes: countSchema,
  backlogBytes: countSchema,
  /** The age of the oldest change that the store lacks. */
  lagMs: countSchema,
  /** The lag is beyond `store.max_lag`. */
  late: z.boolean(),
  /** The last two are known on the primary only. */
  writesWait: z.boolean(),
  fault: z.string().nullable(),
});
export type TierReport = z.infer<typeof tierReportSchema>;

/** A disk that the store can bring back, or why it cannot. */
export const storedDiskSchema = z.union([
  z.object({
    id: diskIdSchema,
    kind: kindSchema,
    name: z.string().nullable(),
    size: countSchema,
    version: pointSchema.shape.version,
    time: countSchema,
    snapshots: z.array(z.string()),
  }),
  z.object({ id: diskIdSchema, fault: z.string() }),
]);
export type StoredDisk = z.infer<typeof storedDiskSchema>;
