import { CloudfsError, codeOf } from '../../api/errors.ts';
import type { LogAddress, VersionId } from '../../api/ids.ts';
import { blocksAreIntact, type Entry } from '../../engine/log/entry.ts';
import { readEntries } from '../../engine/log/reader.ts';
import type { Leaf } from '../../engine/map/page.ts';
import { differingLeaves } from '../../engine/map/leaves.ts';
import { DamagedDatabase } from '../../platform/format.ts';
import type { Pacer } from '../../platform/pacer.ts';
import { nextTurn, sleep } from '../../platform/platform.ts';
import { requireTrueLoss } from '../../replica/catch-up.ts';
import type { Host } from '../../replica/host.ts';
import { sameIncarnation } from '../../replica/messages.ts';
import type { Replica } from '../../replica/replica.ts';
import { encodeHeaders, HEADER_BATCH_BYTES } from '../../engine/collection/headers.ts';
import { AlreadyCollected } from '../../engine/integrity/healer.ts';
import { batchesOf, liveBlocks, type LiveSpan } from '../../engine/collection/live-blocks.ts';
import { holdSharedRoots } from '../../engine/history/retention.ts';
import type { Hold, Root } from '../../engine/storage.ts';
import { durablyStored } from '../../engine/tier-state.ts';
import type { Volume } from '../../engine/volume.ts';
import {
  encodeBlocks,
  encodeDamagedEntry,
  encodeEntries,
  encodeHeaderRecord,
  encodeLeaves,
  encodeNote,
  MAGIC,
} from './codec.ts';

const LEAVES_PER_RECORD = 128;
/** A stream that follows commits this often while it catches up, and this often when there is nothing to send. */
const COMMIT_BYTES = 32 * 2 ** 20;
/** A check of the store fails while a commit is under way. */
const STORE_TRIES = 4;
const STORE_RETRY_MS = 150;
const KEEP_ALIVE_MS = 5000;
/** After an image, the entries behind it are kept this long, for Raft to take over. */
const LINGER_MS = 5000;

interface Plan {
  /** The receiver has the log up to here. */
  after: LogAddress;
  since: VersionId | null;
  mode: 'once' | 'follow' | 'image';
  /** Set when a replicator asks: it resumes, and keeps to the bandwidth for repairs. */
  resumable: boolean;
  signal: AbortSignal;
}

/** Makes one stream from a replica. It sends durable entries only, so no stream is ever taken back. */
export class StreamSender {
  readonly #holds: Hold[] = [];
  readonly #log: Hold & { address: LogAddress };
  readonly #pacer: Pacer | undefined;
  #lostBlocks = 0;

  constructor(
    private readonly host: Host,
    private readonly replica: Replica,
    private readonly volume: Volume,
    private readonly plan: Plan,
  ) {
    this.#log = replica.storage.holdLog(Math.max(plan.after, replica.storage.floor));
    this.#pacer = plan.resumable && plan.mode === 'image' ? host.repairPacer : undefined;
    plan.signal.addEventListener('abort', () => this.#release(), { once: true });
  }

  async *records(): AsyncGenerator<Buffer> {
    const { replica, plan } = this;
    const { disk, incarnation, storage } = replica;
    const { after, since, resumable, mode } = plan;
    const end = this.#durable();
    try {
      yield Buffer.concat([MAGIC, encodeNote({ kind: 'start', disk, incarnation, after, since, resumable })]);
      // A replicator may be resuming an image, in which case no entry starts at its address.
      const entriesFrom = Math.max(storage.floor, resumable ? this.volume.settled.horizon.address : 0);
      const from = after < entriesFrom ? yield* this.#image() : after;
      for (const hold of this.#holds.splice(0)) hold.release();
      if (mode === 'once') yield* this.#entries(from, end);
      if (mode === 'follow') yield* this.#follow(from);
      yield encodeNote({ kind: 'end' });
    } catch (error) {
      // Once aborted it holds no root, so a page may simply have been freed.
      if (error instanceof DamagedDatabase && !plan.signal.aborted) replica.rebuildIfPossible(error);
      throw error;
    } finally {
      this.#release();
    }
  }

  #release(): void {
    for (const hold of this.#holds.splice(0)) hold.release();
    if (this.plan.mode === 'image') this.host.platform.clock.after(LINGER_MS, () => this.#log.release());
    else this.#log.release();
    this.replica.waiters.check();
  }

  #durable(): LogAddress {
    return this.replica.volume?.durable ?? 0;
  }

  async #pace(bytes: number): Promise<void> {
    await (this.#pacer?.spend(bytes) ?? nextTurn(this.host.platform.clock));
    this.plan.signal.throwIfAborted();
    if (this.replica.isGone) throw new CloudfsError('not-found', 'The replica has been deleted.');
  }

  /** One block that is lost everywhere must not stop a rebuild or a mirror. It fails its checksum on arrival too. */
  async #passOn(error: unknown): Promise<void> {
    if (!this.plan.resumable || error instanceof AlreadyCollected) throw error;
    await requireTrueLoss(this.host, error);
    if (this.#lostBlocks++ > 0) return;
    this.host.logger.error({ disk: this.replica.disk }, 'Copied a block that is damaged on every replica');
    await this.replica.scrubSoon();
  }

  /** The receiver may take this replica's place, so what is local here is left out only if the store is seen to have it. */
  async #leftToStore(): Promise<LogAddress> {
    const { storage, storeReader } = this.replica;
    const { state, durable } = this.volume;
    const evictedTo = storage.manifest.evicted?.to ?? 0;
    const stored = durablyStored(state.tier, durable)?.end ?? 0;
    const from = Math.max(evictedTo, this.plan.after);
    for (let tries = 0; from < stored && tries < STORE_TRIES; tries++) {
      const holds = await storeReader.holds(from, stored, true).catch(() => undefined);
      if (holds) return stored;
      if (holds === undefined) break;
      await sleep(this.host.platform.clock, STORE_RETRY_MS);
    }
    return evictedTo;
  }

  /** Returns the address that the image brings its receiver to. */
  async *#image(): AsyncGenerator<Buffer, LogAddress> {
    const { storage } = this.replica;
    const { roots, keepUntil } = await holdSharedRoots(this.volume, this.#holds);
    const top = roots.at(-1);
    if (!top) throw new CloudfsError('failed', 'The replica has no root.');
    this.#log.address = top.address;
    // A copy is there for when the disk is gone, so it must not depend on the disk's objects.
    const storedTo = this.plan.mode === 'image' ? await this.#leftToStore() : 0;
    yield encodeNote({ kind: 'image', state: storage.stateAt(top), keepUntil, storedTo });
    const from = Math.max(this.plan.after, storedTo);
    yield* this.#blocks(roots, from, top.address);
    for (const [index, root] of roots.entries()) yield* this.#map(root, roots[index - 1]);
    yield* this.#headers(top.address, storedTo);
    return Math.max(top.address, storedTo);
  }

  /** Finding the first blocks of a large disk takes longer than a receiver waits, so empty records show the progress. */
  async *#blocks(roots: Root[], from: LogAddress, to: LogAddress): AsyncGenerator<Buffer> {
    const { storage } = this.replica;
    const { clock, limits } = storage.platform;
    let [sentAt, wake] = [clock.now(), (): void => undefined];
    const pause = (): Promise<void> => {
      if (clock.now() - sentAt >= KEEP_ALIVE_MS) wake();
      return this.#pace(0);
    };
    const spans = liveBlocks(storage, roots, from, to, limits.segmentBytes, { pause });
    // Whoever aborts a stream may never ask for its next record, and the search has a scratch file.
    this.#holds.push({ release: () => void spans.return(undefined) });
    for (let next: Promise<IteratorResult<LiveSpan>> | undefined; ; sentAt = clock.now()) {
      const found = await Promise.race([(next ??= spans.next()), new Promise<void>((resolve) => (wake = resolve))]);
      if (!found) {
        yield encodeBlocks(new Float64Array(0), Buffer.alloc(0));
        continue;
      }
      if (found.done) return this.plan.signal.throwIfAborted();
      next = undefined;
      for (const batch of batchesOf(found.value)) {
        const blocks = await storage.healer.blocks(batch, (error) => this.#passOn(error));
        yield encodeBlocks(batch.addresses, blocks);
        await this.#pace(blocks.length);
      }
    }
  }

  async *#headers(from: LogAddress, to: LogAddress): AsyncGenerator<Buffer> {
    const headers: Buffer[] = [];
    for (let address = from, bytes = 0; address < to;) {
      const entries = await this.replica.storage.healer.headers(address, to);
      const encoded = encodeHeaders(entries);
      address = entries.at(-1)?.end ?? to;
      headers.push(encoded);
      bytes += encoded.length;
      if (bytes >= HEADER_BATCH_BYTES || address >= to) {
        yield encodeHeaderRecord(headers.splice(0));
        bytes = 0;
      }
      await this.#pace(encoded.length);
    }
  }

  async *#map({ page, ...root }: Root, before: Root | undefined): AsyncGenerator<Buffer> {
    const leaves: Leaf[] = [];
    for await (const leaf of differingLeaves(this.replica.storage.pages, page, before?.page)) {
      if (leaves.push(leaf) < LEAVES_PER_RECORD) continue;
      const record = encodeLeaves(leaves.splice(0));
      yield record;
      await this.#pace(record.length);
    }
    yield Buffer.concat([
      encodeLeaves(leaves),
      encodeNote({ kind: 'root', root, lost: this.#lostBlocks > 0 || undefined }),
    ]);
  }

  /**
   * A receiver with another history may ask for the middle of an entry, which must not pass for damage here.
   * Undefined if the entries have to be healed or fetched.
   */
  async #firstEntries(from: LogAddress, to: LogAddress): Promise<Entry[] | undefined> {
    const { storage } = this.replica;
    if (storage.isEvicted(from)) return undefined;
    try {
      return await readEntries(storage.segments, from, to, blocksAreIntact);
    } catch (error) {
      if (codeOf(error) !== 'damaged') throw error;
    }
    let address =
      storage.roots.findLast((root) => root.address <= from && root.address >= storage.floor)?.address ?? from;
    while (address < from) address = (await storage.healer.headers(address, from)).at(-1)?.end ?? from;
    if (address === from) return undefined;
    throw new CloudfsError(
      'conflict',
      'The receiver has another history of the disk: no entry starts where its log ends.',
    );
  }

  /** Returns where it stopped, which is at `to` or at the end of the entry that crosses it. */
  async *#entries(from: LogAddress, to: LogAddress): AsyncGenerator<Buffer, LogAddress> {
    let address = from;
    while (address < to) {
      const lostBefore = this.#lostBlocks;
      const entries =
        (address === this.plan.after ? await this.#firstEntries(address, to) : undefined) ??
        (await this.replica.storage.healer.entriesToCopy(address, to, (error) => this.#passOn(error)));
      const record =
        this.#lostBlocks > lostBefore ? Buffer.concat(entries.map(encodeDamagedEntry)) : encodeEntries(entries);
      address = entries.at(-1)?.end ?? to;
      if (this.plan.mode === 'once') this.#log.address = address;
      yield record;
      await this.#pace(record.length);
    }
    return address;
  }

  /** A follower that falls behind the horizon holds no space here: its stream fails, and its next has an image. */
  async *#follow(from: LogAddress): AsyncGenerator<Buffer, never> {
    const { replica, plan } = this;
    const { incarnation } = replica;
    for (let address = from; ;) {
      address = yield* this.#entries(address, Math.min(this.#durable(), address + COMMIT_BYTES));
      yield encodeNote({ kind: 'commit' });
      this.#log.address = Infinity;
      const hasNews = (): boolean => this.#durable() > address || plan.signal.aborted || replica.isGone;
      await replica.waiters.within(this.host.platform.clock, KEEP_ALIVE_MS, hasNews);
      await this.#pace(0);
      if (replica.condition === 'frozen') throw new CloudfsError('conflict', 'The replica has been superseded.');
      // The receiver may be ahead, in a history that this replica has just left.
      if (!sameIncarnation(incarnation, replica.incarnation))
        throw new CloudfsError('conflict', 'The disk has been forced.');
    }
  }
}
