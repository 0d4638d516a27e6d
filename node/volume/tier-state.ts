import * as z from 'zod';
import type { Incarnation } from '../api/disk.ts';
import { countSchema, type DiskId, type LogAddress } from '../api/ids.ts';
import { changesContent, type Entry } from '../log/entry.ts';
import { type Lineage, type Stored, storedSchema, type Tiering, tieringSchema } from '../log/tiering.ts';

/** What a tiered disk's log says about the store. */
export const tierStateSchema = tieringSchema.extend({
  /** Where the entry that began this lineage's tiering ends. */
  since: countSchema,
  stored: storedSchema.nullable(),
  /** Where the entry that set `stored` ends. Until that is durable, only `earlier` may be relied on. */
  storedAt: countSchema,
  earlier: storedSchema.nullable(),
  /** Where the last entry ends that a restored disk would show. */
  changedEnd: countSchema,
  /** No change that the store lacks is older than this. Null if it lacks none. */
  unstoredSince: countSchema.nullable(),
  /** The branches that were made since, and so began by reading this disk's objects. */
  heirs: z.array(z.string()),
});
export type TierState = z.infer<typeof tierStateSchema>;

export function lineageOf({ disk, incarnation }: { disk: DiskId; incarnation: Incarnation }): Lineage {
  return `${disk}/${String(incarnation.generation).padStart(6, '0')}-${incarnation.token}`;
}

export function beginTiering({ family, from }: Tiering, { end, time }: Entry, heirs: string[] = []): TierState {
  return {
    family,
    from,
    since: end,
    stored: null,
    storedAt: 0,
    earlier: null,
    changedEnd: end,
    unstoredSince: time,
    heirs,
  };
}

/** The newest manifest that no election can take back, if it holds a whole version. */
export function durablyStored(tier: TierState | null, durable: LogAddress): Stored | undefined {
  const stored = tier && (tier.storedAt <= durable ? tier.stored : tier.earlier);
  return stored?.head ? stored : undefined;
}

/** The tier's state after `entry`. `before` is the rest of the state, which the entry has not changed yet. */
export function applyToTier(tier: TierState, entry: Entry, before: Parameters<typeof lineageOf>[0]): TierState {
  const { command } = entry;
  if (command?.kind === 'force') {
    // The old incarnation may go on behind a partition, so the new one takes a lineage of its own, as a branch does.
    const { end: address = 0, head } = tier.stored ?? {};
    const from = head ? { lineage: lineageOf(before), address, version: head.version, copy: false } : tier.from;
    return beginTiering({ family: tier.family, from }, entry, tier.heirs);
  }
  if (command?.kind === 'stored') {
    const { stored } = command;
    const isLevel = stored.head !== null && stored.end >= tier.changedEnd;
    const unstoredSince = isLevel ? null : Math.max(tier.unstoredSince ?? 0, stored.head?.time ?? 0);
    return { ...tier, stored, storedAt: entry.end, earlier: tier.stored, unstoredSince };
  }
  const isPin = command?.kind === 'pin' || command?.kind === 'unpin';
  if (isPin && command.key.kind === 'branch') {
    const others = tier.heirs.filter((heir) => heir !== command.key.name);
    tier.heirs = command.kind === 'pin' ? [...others, command.key.name] : others;
  } else if (isPin || changesContent(entry) || command?.kind === 'rename') {
    tier.changedEnd = entry.end;
    tier.unstoredSince ??= entry.time;
  }
  return tier;
}
