import * as z from 'zod';
import { diskSizeSchema, MAX_DISK_BYTES } from './disk.ts';

/** The upper half of a clone's map says which blocks are its own. */
export const MAX_CLONE_BYTES = MAX_DISK_BYTES / 2;

/** The published version that a clone, and every branch of it, goes on from. */
export const sourceSchema = z.object({
  /** The descriptor's, with the key after a `#`. Show it only through `withoutSecrets`. */
  url: z.string().max(8192),
  size: diskSizeSchema.max(MAX_CLONE_BYTES, 'a clone holds at most 512 TiB'),
});
export type Source = z.infer<typeof sourceSchema>;

/** Writes of this attachment only make inherited blocks a clone's own, so they overtake no client's. */
export const FETCHING_ATTACHMENT = '0'.repeat(16);

/** Drops the key, a signed query and a password. */
export function withoutSecrets(url: string): string {
  return url.replace(/[?#].*/s, '').replace(/\/\/[^/]*@/, '//');
}
