import { codeOf } from '../../api/errors.ts';
import type { LogAddress } from '../../api/ids.ts';
import { NO_LOG, type Span } from '../../engine/log/segments.ts';
import type { Host } from '../../replica/host.ts';
import type { Replica } from '../../replica/replica.ts';
import type { Replicas } from '../../replica/replicas.ts';
import { evict } from '../../engine/collection/eviction.ts';
import type { Storage } from '../../engine/storage.ts';
import { durablyStored, lineageOf } from '../../engine/tier-state.ts';

/** After a check has failed. Within it, a commit that was under way has ended. */
const RECHECK_MS = 500;

/** The files of a replica that may leave, oldest first, and the bytes of those that may not yet. */
interface Holding {
  replica: Replica;
  spans: Span[];
  evictableBytes: number;
  backlogBytes: number;
}

function bytesOf(spans: Span[]): number {
  return spans.reduce((sum, { fileBytes }) => sum + fileBytes, 0);
}

function isStored({ condition, volume }: Replica): boolean {
  return condition !== 'copy' && !!volume?.settled.tier?.stored?.head;
}

/** Keeps a host's stored segments within half of `cache.disk_size`. The replica with the most gives up its oldest. */
export class Evictor {
  readonly #holdings = new Map<Replica, Holding>();
  readonly #refusedAt = new WeakMap<Replica, number>();

  constructor(
    private readonly host: Host,
    private readonly replicas: Replicas,
  ) {}

  /** `changed` are the replicas to measure again. Gives those that have to wait. No two calls may overlap. */
  async run(changed: Iterable<Replica>): Promise<Replica[]> {
    const { platform, policy, resources, logger } = this.host;
    for (const replica of changed) await this.#measure(replica);
    const passed = new Set<Replica>();
    for (;;) {
      const holdings = [...this.#holdings.values()];
      const evictableBytes = holdings.reduce((sum, holding) => sum + holding.evictableBytes, 0);
      const heldBytes = holdings.reduce((sum, { backlogBytes }) => sum + backlogBytes, evictableBytes);
      // On a host smaller than its cache, segments and cache each stop at half of what is free.
      const spareBytes = platform.files.room() === 'ample' ? platform.files.freeBytes() / 2 : 0;
      resources.cache.leaveRoom(Math.max(heldBytes, policy.cache.diskBytes - spareBytes));
      const fits = evictableBytes <= Math.min(policy.cache.diskBytes / 2, spareBytes);
      // Nothing shrinks the files of a removed parent once its branches can do without, so they go first.
      const [next] = holdings
        .filter(({ replica, spans }) => spans.length > 0 && !passed.has(replica) && (!fits || replica.isGone))
        .sort((a, b) => Number(b.replica.isGone) - Number(a.replica.isGone) || b.evictableBytes - a.evictableBytes);
      if (!next) return [...passed];
      const { replica } = next;
      const evicted = await this.#evictOldest(replica).catch((error: unknown) => {
        if (codeOf(error) === 'damaged') replica.rebuildIfPossible(error);
        logger.debug({ disk: replica.disk, err: error }, 'An eviction has to wait');
        return false;
      });
      if (!evicted) passed.add(replica);
      await this.#measure(replica);
    }
  }

  /** A branch that the store knows nothing of has only these files. */
  #neededBelow(storage: Storage, isSafe: (branch: Replica) => boolean): LogAddress {
    const needy = [...storage.branches].filter((branch) => {
      const owner = this.replicas.ownerOf(branch);
      return !owner || (!owner.isGone && !isSafe(owner)) || this.#neededBelow(branch, isSafe) > 0;
    });
    return Math.max(0, ...needy.map(({ base }) => base?.address ?? 0));
  }

  /** The addresses whose files may go. */
  #range(replica: Replica): { from: LogAddress; to: LogAddress } | undefined {
    const { storage, volume } = replica;
    if (replica.isGone) {
      const isHidden = storage.floor === NO_LOG && storage.branches.size > 0;
      return isHidden ? { from: this.#neededBelow(storage, isStored), to: NO_LOG } : undefined;
    }
    const stored = volume && replica.condition === 'member' && durablyStored(volume.state.tier, volume.durable);
    if (!stored || replica.uncut || replica.record.fields.copied) return undefined;
    const isHeir = (branch: Replica): boolean =>
      isStored(branch) || (branch.condition !== 'copy' && !!branch.volume?.state.tier?.from);
    const to = storage.segments.boundaryAtMost(Math.min(stored.end, volume.stable));
    return { from: this.#neededBelow(storage, isHeir), to };
  }

  async #measure(replica: Replica): Promise<Holding | undefined> {
    const { storage } = replica;
    const { segments } = storage;
    const range = this.#range(replica);
    // The evicted range has no holes, so it cannot grow past what a branch needs.
    if (!range || range.from > (storage.manifest.evicted?.to ?? Infinity)) return void this.#holdings.delete(replica);
    const files = (await storage.localSpans(Math.max(range.from, segments.start), NO_LOG)).filter(
      ({ start, fileBytes }) => fileBytes > 0 && segments.boundaryAtMost(start) === start,
    );
    // Sorted packs, which are from before the disk was tiered, mix all addresses up to their end. So those go together.
    if (segments.sorted.count > 0 && range.from <= segments.start) {
      const { end } = segments.sorted;
      const mixed = files.filter(({ start }) => start < end);
      const fileBytes = bytesOf(mixed) + (await segments.sorted.fileBytes());
      files.splice(0, mixed.length, { start: segments.start, end: Math.max(end, mixed.at(-1)?.end ?? 0), fileBytes });
    }
    const spans = files.filter(({ end }) => end <= range.to);
    const holding = { replica, spans, evictableBytes: bytesOf(spans), backlogBytes: bytesOf(files) - bytesOf(spans) };
    this.#holdings.set(replica, holding);
    return holding;
  }

  /** The replicas that will read from the store what this one evicts below `to`: itself, and its branches. */
  #readersOf(replica: Replica, to: LogAddress): { reader: Replica; to: LogAddress }[] {
    const branches = [...replica.storage.branches].flatMap((branch) => {
      const owner = this.replicas.ownerOf(branch);
      return owner ? this.#readersOf(owner, Math.min(to, branch.base?.address ?? 0)) : [];
    });
    return replica.isGone ? branches : [{ reader: replica, to }, ...branches];
  }

  /** Only the first voter reads every byte back. If one is wrong, it still has them all to mend with. */
  async #isInStore(replica: Replica, { start, end }: Span): Promise<boolean> {
    const checked = new Set<string>();
    const readers = this.#readersOf(replica, end)
      .map((each) => ({ ...each, isThorough: each.reader.volume?.state.members.voters[0]?.host === this.host.id }))
      // A whole read spares the later readers their check. A check of the ends must not spare them a whole read.
      .sort((a, b) => Number(b.isThorough) - Number(a.isThorough));
    for (const { reader, to, isThorough } of readers) {
      // A branch that has stored nothing yet reads its parent's objects.
      const stored = reader.volume?.state.tier?.stored;
      const upTo = reader === replica ? to : Math.min(to, stored?.head ? stored.end : 0);
      if (start < upTo && !(await reader.storeReader.holds(start, upTo, isThorough, checked))) return false;
    }
    return true;
  }

  async #evictOldest(replica: Replica): Promise<boolean> {
    const { storage, maintenance, volume } = replica;
    const { clock } = this.host.platform;
    const [checked] = this.#holdings.get(replica)?.spans ?? [];
    if (!checked || clock.now() - (this.#refusedAt.get(replica) ?? -Infinity) < RECHECK_MS) return false;
    // The evicted range has no holes, so what lies between it and the file goes too.
    const start = Math.min(checked.start, storage.manifest.evicted?.to ?? Infinity);
    const lineage = volume && lineageOf(volume.state);
    if (!(await this.#isInStore(replica, { ...checked, start }))) {
      this.#refusedAt.set(replica, clock.now());
      return false;
    }
    const job = (): Promise<boolean> =>
      storage.rewrites.run(async () => {
        const [span] = (await this.#measure(replica))?.spans ?? [];
        const isSame = replica.volume === volume && lineage === (volume && lineageOf(volume.state));
        if (!span || !isSame || span.start < checked.start || span.end > checked.end) return false;
        await evict(storage, span.start, span.end);
        return true;
      });
    return maintenance ? maintenance.track(job) : replica.isGone && job();
  }
}
