import type { LogAddress } from '../../api/ids.ts';
import type { Platform } from '../../platform/platform.ts';
import type { Mappings } from '../map/mappings.ts';
import type { PackIndexes } from './segment.ts';
import { SortedPack } from './sorted-pack.ts';

/**
 * The sorted packs of one directory, at most one for each band of the disk. A pack answers for every block of its band
 * below its address, so that whatever the segments still have of those is garbage.
 */
export class SortedPacks {
  #byFirst = new Map<number, SortedPack>();

  constructor(
    private readonly platform: Platform,
    private readonly indexes: PackIndexes,
    private readonly directory: string,
  ) {}

  get count(): number {
    return this.#byFirst.size;
  }

  get all(): SortedPack[] {
    return [...this.#byFirst.values()];
  }

  /** No pack answers for an address from here on. */
  get end(): LogAddress {
    return this.all.reduce((end, { below }) => Math.max(end, below), 0);
  }

  /** The first block of a block's band. */
  bandOf(number: number): number {
    return number - (number % this.platform.limits.bandBlocks);
  }

  of(band: number): SortedPack | undefined {
    return this.#byFirst.get(band);
  }

  answering(number: number, address: LogAddress): SortedPack | undefined {
    const pack = this.#byFirst.size > 0 ? this.of(this.bandOf(number)) : undefined;
    return pack && address < pack.below ? pack : undefined;
  }

  /** Takes the packs among these names, and gives the paths of those that an interrupted rewrite had replaced. */
  load(names: string[]): string[] {
    const { files } = this.platform;
    const packs = names.flatMap((name) => SortedPack.named(files, this.indexes, this.directory, name) ?? []);
    // The count starts again after a band has had no pack, and a deletion may fail or be undone. The address never falls.
    packs.sort((a, b) => a.below - b.below || a.rewrite - b.rewrite);
    this.#byFirst = new Map(packs.map((pack) => [pack.first, pack]));
    return packs.filter((pack) => this.of(pack.first) !== pack).map(({ path }) => path);
  }

  async fileBytes(): Promise<number> {
    let bytes = 0;
    for (const pack of this.all) bytes += await pack.finalSize();
    return bytes;
  }

  /** Gives a band a new pack, of all its live blocks below that address. */
  async write(
    band: number,
    below: LogAddress,
    mappings: Mappings,
    blockBytes: number,
    read: (some: Mappings) => AsyncIterable<Buffer>,
  ): Promise<void> {
    const { files, clock } = this.platform;
    const old = this.of(band);
    const pack = new SortedPack(files, this.indexes, this.directory, band, below, (old?.rewrite ?? -1) + 1);
    await pack.create(mappings, blockBytes, read);
    this.#byFirst.set(band, pack);
    await files.syncDirectory(this.directory);
    await old?.remove(clock);
  }

  /** Says whether there were any. */
  async remove(isUnwanted: (pack: SortedPack) => boolean): Promise<boolean> {
    const unwanted = this.all.filter(isUnwanted);
    for (const { first } of unwanted) this.#byFirst.delete(first);
    for (const pack of unwanted) await pack.remove(this.platform.clock);
    return unwanted.length > 0;
  }
}
