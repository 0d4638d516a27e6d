import * as z from 'zod';
import { diskSizeSchema, nameSchema, replicaCountSchema } from '../node/api/disk.ts';
import { messageOf } from '../node/api/errors.ts';
import { parseSize } from '../node/api/units.ts';
import { sentence, UsageError } from './errors.ts';

const wholeNumber = z.string().trim().regex(/^\d+$/, 'expected a whole number').transform(Number);

/** `what` is the flag or argument that gave `text`. */
export function checked<Output>(what: string, text: string, schema: z.ZodType<Output>): Output {
  const parsed = schema.safeParse(text);
  if (parsed.success) return parsed.data;
  throw new UsageError(`${what} cannot be ${JSON.stringify(text)}. ${sentence(parsed.error.issues[0]?.message ?? '')}`);
}

export function countFrom(what: string, text: string, highest: number): number {
  const expected = `expected a number from 1 to ${highest}`;
  return checked(what, text, wholeNumber.pipe(z.number().min(1, expected).max(highest, expected)));
}

export function replicaCountFrom(text: string): number {
  return checked('The number of replicas', text, wholeNumber.pipe(replicaCountSchema));
}

export function nameFrom(text: string): string {
  return checked('The name', text, nameSchema);
}

export function diskSizeFrom(text: string): number {
  let bytes: number;
  try {
    bytes = parseSize(text);
  } catch (error) {
    throw new UsageError(messageOf(error));
  }
  return checked('The size', text, z.transform(() => bytes).pipe(diskSizeSchema));
}

export const NAME_FLAG = ['--name <NAME>', 'a name to use in place of the ID', nameFrom] as const;
export const REPLICAS_FLAG = ['--replicas <N>', 'how many replicas', replicaCountFrom, 3] as const;
export const TIER_FLAG = [
  '--tier',
  'back it with the object store, so that it can outgrow its hosts and outlive them',
] as const;
export const ENCRYPT_FLAG = ['--encrypt', 'seal its blocks on the hosts, under store.password'] as const;
