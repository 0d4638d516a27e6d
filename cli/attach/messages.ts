import * as z from 'zod';
import { countSchema, diskIdSchema, versionIdSchema } from '../../node/api/ids.ts';

/** What `attach` tells its gateway process, once. The key itself is in the environment, or in the file. */
export const orderSchema = z.object({
  disk: diskIdSchema,
  socket: z.string(),
  address: z.string(),
  flags: z.object({ host: z.string().optional(), keyFile: z.string().optional() }),
});
export type Order = z.infer<typeof orderSchema>;

/** What that process tells `attach`: first `ready` or `failed`, and then each new version. */
export const reportSchema = z.discriminatedUnion('type', [
  z.object({
    type: z.literal('ready'),
    size: countSchema,
    version: versionIdSchema,
    blank: z.boolean(),
    shared: z.boolean(),
  }),
  z.object({ type: z.literal('failed'), message: z.string() }),
  z.object({ type: z.literal('version'), version: versionIdSchema }),
]);
export type Report = z.infer<typeof reportSchema>;
