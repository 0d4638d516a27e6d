// Puts neighbouring blocks side by side again, and collects the garbage in sorted packs.
import type { LogAddress } from '../../api/ids.ts';
import { listOf } from '../block-list.ts';
import { BLOCK_BYTES } from '../log/entry.ts';
import type { SortedPack } from '../log/sorted-pack.ts';
import { MAPPING_BYTES, Mappings } from '../map/mappings.ts';
import type { Storage } from '../storage.ts';
import { attempt, blocksToMove, type Spend } from './moving.ts';

/** Blocks that are this close in the log cost a reader no more than neighbours do. */
const NEAR_BLOCKS = 4;
/** A band is not worth a file of its own for fewer breaks than this share of its blocks. */
const LEAST_BREAK_SHARE = 1 / 32;

/** The blocks, which ascend, of each band that has any. */
export async function* bandsOf(
  { segments: { sorted }, platform }: Storage,
  blocks: AsyncIterable<Mappings>,
): AsyncGenerator<Mappings> {
  let band = new Mappings();
  for await (const mappings of blocks) {
    for (let from = 0, to: number; from < mappings.length; from = to) {
      const first = sorted.bandOf(mappings.block(from));
      if (band.length > 0 && band.block(0) < first) {
        yield band;
        band = new Mappings();
      }
      to = mappings.indexOf(first + platform.limits.bandBlocks);
      band.append(mappings.slice(from, to));
    }
  }
  if (band.length > 0) yield band;
}

/** How often a reader that goes through the newest blocks in order has to jump. */
function breaksIn(band: Mappings, pack: SortedPack | undefined): number {
  const below = pack?.below ?? 0;
  let [breaks, lastBlock, lastAddress] = [0, -Infinity, 0];
  for (let index = 0; index < band.length; index++) {
    const [block, address] = [band.block(index), band.address(index)];
    if (index + 1 < band.length && band.block(index + 1) === block) continue;
    const isNear =
      address < below || lastAddress < below
        ? address < below && lastAddress < below
        : address > lastAddress && address - lastAddress <= NEAR_BLOCKS * BLOCK_BYTES;
    if (block === lastBlock + 1 && !isNear) breaks++;
    [lastBlock, lastAddress] = [block, address];
  }
  return breaks;
}

/** One pass over the bands of a replica, whose roots at and below the floor are held. */
export class Sorter {
  isComplete = true;
  readonly #unvisited: Set<SortedPack>;
  /** A block that joins a sorted pack keeps its old place too until the end of the pass. */
  #roomBytes: number;

  constructor(
    private readonly storage: Storage,
    /** Where new packs end: not above the floor, and not below the end of any pack. */
    readonly below: LogAddress,
    private readonly liveShare: number,
    maySort: boolean,
    private readonly spend: Spend,
  ) {
    this.#unvisited = new Set(storage.segments.sorted.all);
    this.#roomBytes = maySort ? storage.platform.files.spareBytes() / 2 : 0;
  }

  /** `band` is all of its live blocks below `below`. */
  async visit(band: Mappings): Promise<void> {
    const { segments, platform, blockBytes } = this.storage;
    const first = segments.sorted.bandOf(band.block(0));
    const pack = segments.sorted.of(first);
    const held = pack ? band.filter((index) => band.address(index) < pack.below) : new Mappings();
    if (pack && held.length > 0) this.#unvisited.delete(pack);
    const joiningBytes = (band.length - held.length) * blockBytes;
    // Overwriting the share of the blocks that makes a file worth rewriting parts this share of the neighbours.
    const leastBreaks = Math.max(
      (1 - this.liveShare ** 2) * band.length,
      LEAST_BREAK_SHARE * platform.limits.bandBlocks,
    );
    if (joiningBytes <= this.#roomBytes && platform.files.room() === 'ample' && breaksIn(band, pack) >= leastBreaks) {
      this.#roomBytes -= joiningBytes;
      return this.#write(first, pack, this.below, band);
    }
    if (!pack || held.length === 0) return;
    const dataBytes = (await pack.finalSize()) - 2 * BLOCK_BYTES;
    if (held.length * (blockBytes + MAPPING_BYTES) < this.liveShare * dataBytes)
      await this.#write(first, pack, pack.below, held);
  }

  /** Deletes the packs that have no live block. */
  async finish(): Promise<void> {
    await this.storage.rewrites.run(() => this.storage.segments.sorted.remove((pack) => this.#unvisited.has(pack)));
  }

  async #write(first: number, old: SortedPack | undefined, below: LogAddress, mappings: Mappings): Promise<void> {
    const { storage } = this;
    const { sorted } = storage.segments;
    const isDone = await attempt(storage, async () => {
      const local = mappings.filter((index) => !storage.isEvicted(mappings.address(index)));
      if (sorted.of(first) !== old || local.length < mappings.length) return;
      await sorted.write(first, below, mappings, storage.blockBytes, (some) =>
        blocksToMove(storage, listOf(some), this.spend),
      );
    });
    this.isComplete &&= isDone;
  }
}
