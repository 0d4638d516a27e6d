// Keeps an image apart from a replica's data until all of it has come.
import { CloudfsError } from '../../api/errors.ts';
import type { LogAddress } from '../../api/ids.ts';
import { MAX_BLOCKS } from '../../engine/log/entry.ts';
import { Segments } from '../../engine/log/segments.ts';
import { BlockMap } from '../../engine/map/block-map.ts';
import { type Leaf, LEAF_BLOCKS, type PageId } from '../../engine/map/page.ts';
import type { Replica } from '../../replica/replica.ts';
import { blockBytesOf, type State } from '../../engine/state.ts';
import type { HeldRoot, Root } from '../../engine/storage.ts';
import { type ImageNote, invalidStream } from './codec.ts';

/** A replica has every live block below this, and an image need only bring those from here on. */
export function ownEnd({ volume, storage }: Replica): LogAddress {
  return volume?.stable ?? storage.base?.address ?? 0;
}

export async function clearStaging({ storage }: Replica): Promise<void> {
  // After a failure in the middle of an adoption, these files are the replica's data.
  if (storage.manifest.adoption)
    throw new CloudfsError('unavailable', 'The replica is still taking in its last image.');
  await storage.platform.files.remove(storage.stagingDirectory);
}

/**
 * The blocks that earlier streams have staged. A block that is live now was live at any earlier horizon above
 * it, so they serve for any later image too.
 */
export async function openStaging(replica: Replica): Promise<{ segments: Segments; end: LogAddress }> {
  const { storage } = replica;
  const segments = new Segments(storage.platform, storage.resources.packIndexes, storage.stagingDirectory);
  await segments.load();
  let end = ownEnd(replica);
  for (const pack of segments.packs) {
    if (pack.start !== end) break;
    end = pack.end;
  }
  if (storage.manifest.adoption) await clearStaging(replica);
  await segments.truncate(end === ownEnd(replica) ? 0 : end);
  return { segments, end };
}

/** An image on its way into a replica. Until it is adopted, the replica is as it was. */
export class StagedImage {
  readonly roots: Root[] = [];
  readonly cut: LogAddress;
  #addresses: number[] = [];
  #blocks: Buffer[] = [];
  readonly #map: BlockMap;
  /** The stored map starts from a root of the receiver's own, so that the two share their equal pages. */
  readonly #start: HeldRoot | undefined;
  /** The first root comes whole: what lies between its leaves is holes. */
  #clearFrom = 0;

  private constructor(
    private readonly replica: Replica,
    readonly state: State,
    readonly keepUntil: LogAddress,
    readonly segments: Segments,
    private end: LogAddress,
    readonly storedTo: LogAddress | undefined,
  ) {
    const { storage } = replica;
    const { base } = storage;
    const own = storage.roots.findLast(({ address }) => address <= ownEnd(replica));
    const inherited = base?.storage.roots.find(({ version }) => version === base.version);
    this.#start = own ? storage.hold(own) : inherited && base?.storage.hold(inherited);
    this.#map = new BlockMap(storage.pages, this.#start?.root.page ?? 0);
    this.cut = ownEnd(replica);
  }

  /** `after` is where the stream's blocks start. */
  static async begin(
    replica: Replica,
    { state, keepUntil, storedTo }: ImageNote,
    after: LogAddress,
  ): Promise<StagedImage> {
    const { storage, record } = replica;
    if (state.end < record.fields.stagedFor) await clearStaging(replica);
    await storage.platform.files.makeDirectory(storage.stagingDirectory);
    // A process that was killed may have staged a pack without syncing its name.
    for (const directory of [storage.directory, storage.stagingDirectory])
      await storage.platform.files.syncDirectory(directory);
    await record.save({ stagedFor: state.end });
    const { segments, end } = await openStaging(replica);
    if (after > end)
      throw new CloudfsError('conflict', 'The stream starts beyond what this host has. Ask for it again.');
    if (storedTo <= end) return new StagedImage(replica, state, keepUntil, segments, end, undefined);
    await segments.truncate(0);
    return new StagedImage(replica, state, keepUntil, segments, storedTo, storedTo);
  }

  get isComplete(): boolean {
    return this.roots.at(-1)?.address === this.state.end;
  }

  async addBlocks(addresses: Float64Array, blocks: Buffer): Promise<void> {
    const blockBytes = blockBytesOf(this.state);
    if (blocks.length !== addresses.length * blockBytes)
      throw invalidStream('The stream has blocks of the wrong size.');
    const last = this.#addresses.at(-1);
    const firstNew = addresses.findIndex((address) => address >= (last === undefined ? this.end : last + blockBytes));
    if (firstNew < 0) return;
    if (this.roots.length > 0 || (addresses.at(-1) ?? 0) + blockBytes > this.state.end)
      throw invalidStream('The stream has a block out of place.');
    this.#addresses.push(...addresses.subarray(firstNew));
    this.#blocks.push(blocks.subarray(firstNew * blockBytes));
    if (this.#addresses.length * blockBytes >= this.replica.storage.platform.limits.segmentBytes / 2)
      await this.storeBlocks();
  }

  /** Makes the blocks so far safe from a crash or a broken stream. */
  async storeBlocks(): Promise<void> {
    const addresses = Float64Array.from(this.#addresses.splice(0));
    const blocks = this.#blocks.splice(0);
    if (addresses.length === 0) return;
    const end = (addresses.at(-1) ?? 0) + blockBytesOf(this.state);
    await this.segments.rewrite({ start: this.end, end }, addresses, blocks);
    this.end = end;
  }

  async addLeaves(leaves: Leaf[]): Promise<void> {
    if (this.isComplete) throw invalidStream('The stream has a map out of place.');
    await Promise.all(leaves.map(({ first }) => this.#map.prefetch(first, LEAF_BLOCKS)));
    for (const { first, page } of leaves) {
      if (this.roots.length === 0) this.#clearUpTo(first);
      this.#clearFrom = first + LEAF_BLOCKS;
      this.#map.setLeaf(first, page);
    }
    if (this.#map.changedBytes >= this.replica.storage.resources.pages.changedBytesToStore) await this.#storeMap();
  }

  async addRoot(root: Omit<Root, 'page'>): Promise<void> {
    const inOrder = root.address > (this.roots.at(-1)?.address ?? -1) && root.address <= this.state.end;
    if (!inOrder) throw invalidStream('The stream has a map out of place.');
    await this.storeBlocks();
    if (this.roots.length === 0) this.#clearUpTo(MAX_BLOCKS);
    this.roots.push({ ...root, page: await this.#storeMap() });
  }

  /** Frees the maps, unless they have been adopted. The blocks stay. */
  async close(): Promise<void> {
    this.#map.close();
    await dropIncoming(this.replica).finally(() => this.#start?.release());
  }

  #clearUpTo(block: number): void {
    if (block > this.#clearFrom) this.#map.clear(this.#clearFrom, block - this.#clearFrom);
  }

  async #storeMap(): Promise<PageId> {
    this.#map.freeze();
    const { root, pages } = await this.#map.frozenPages();
    const incoming = [...this.roots.map(({ page }) => page), root];
    await this.replica.storage.commit((manifest) => ({ manifest: { ...manifest, incoming }, pages }));
    this.#map.thaw();
    return root;
  }
}

function dropIncoming({ storage }: Replica): Promise<void> {
  return storage.commit((manifest) =>
    manifest.incoming.length > 0 ? { manifest: { ...manifest, incoming: [] } } : undefined,
  );
}
