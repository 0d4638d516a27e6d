import { codeOf } from '../api/errors.ts';
import type { LogAddress } from '../api/ids.ts';
import { NO_LOG, type Span } from '../log/segments.ts';
import type { Host } from '../replica/host.ts';
import type { Replica } from '../replica/replica.ts';
import type { Replicas } from '../replica/replicas.ts';
import { evict } from '../volume/eviction.ts';
import type { Storage } from '../volume/storage.ts';
import { durablyStored } from '../volume/tier-state.ts';

/** Nothing is evicted unless the store has answered this lately, so what is local stays so while it is down. */
const REACHED_MS = 5000;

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
  readonly #reachedAt = new WeakMap<Replica, number>();

  constructor(
    private readonly host: Host,
    private readonly replicas: Replicas,
  ) {}

  /** `changed` are the replicas to measure again. No two calls may overlap. */
  async run(changed: Iterable<Replica>): Promise<void> {
    const { platform, policy, commons, logger } = this.host;
    for (const replica of changed) await this.#measure(replica);
    const passed = new Set<Replica>();
    for (;;) {
      const holdings = [...this.#holdings.values()];
      const evictableBytes = holdings.reduce((sum, holding) => sum + holding.evictableBytes, 0);
      const heldBytes = holdings.reduce((sum, { backlogBytes }) => sum + backlogBytes, evictableBytes);
      // On a host smaller than its cache, segments and cache each stop at half of what is free.
      const spareBytes = platform.files.room() === 'ample' ? platform.files.freeBytes() / 2 : 0;
      commons.cache.leaveRoom(Math.max(heldBytes, policy.cache.diskBytes - spareBytes));
      const fits = evictableBytes <= Math.min(policy.cache.diskBytes / 2, spareBytes);
      // Nothing shrinks the files of a removed parent once its branches can do without, so they go first.
      const [next] = holdings
        .filter(({ replica, spans }) => spans.length > 0 && !passed.has(replica) && (!fits || replica.isGone))
        .sort((a, b) => Number(b.replica.isGone) - Number(a.replica.isGone) || b.evictableBytes - a.evictableBytes);
      if (!next) return;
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
    if (!stored || replica.uncut) return undefined;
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
    const spans = files.filter(({ end }) => end <= range.to);
    const holding = { replica, spans, evictableBytes: bytesOf(spans), backlogBytes: bytesOf(files) - bytesOf(spans) };
    this.#holdings.set(replica, holding);
    return holding;
  }

  /** The replicas that will read from the store what this one evicts. For a removed parent, those are its branches. */
  #readersOf(replica: Replica): Replica[] {
    if (!replica.isGone) return [replica];
    const branches = [...replica.storage.branches].flatMap((branch) => this.replicas.ownerOf(branch) ?? []);
    return branches.flatMap((branch) => this.#readersOf(branch)).filter(isStored);
  }

  async #reachesStore(reader: Replica): Promise<boolean> {
    const { clock } = this.host.platform;
    if (clock.now() - (this.#reachedAt.get(reader) ?? -Infinity) <= REACHED_MS) return true;
    const { volume } = reader;
    const stored = volume && durablyStored(volume.state.tier, volume.durable);
    if (!stored || !(await reader.storeReader.reaches(stored.end))) return false;
    this.#reachedAt.set(reader, clock.now());
    return true;
  }

  async #evictOldest(replica: Replica): Promise<boolean> {
    const { storage, upkeep, volume } = replica;
    for (const reader of this.#readersOf(replica)) if (!(await this.#reachesStore(reader))) return false;
    const job = (): Promise<boolean> =>
      storage.rewrites.run(async () => {
        const [span] = (await this.#measure(replica))?.spans ?? [];
        if (span && replica.volume === volume) await evict(storage, span.start, span.end);
        return span !== undefined && replica.volume === volume;
      });
    return upkeep ? upkeep.track(job) : replica.isGone && job();
  }
}
