import * as z from 'zod';

/** The newest format version that this build reads. */
export const FORMAT = 2;
/** The version of the layouts that have never changed, and of a new data directory. Every release reads it. */
export const BASE_FORMAT = 1;

/** What a node says of itself. The release that knew only format 1 says nothing. */
export const nodeFormatSchema = z
  .object({
    reads: z.number().int().positive(),
    /** That of its data directory. */
    writes: z.number().int().positive(),
  })
  .default({ reads: BASE_FORMAT, writes: BASE_FORMAT });
export type NodeFormat = z.infer<typeof nodeFormatSchema>;
