// Replays a log into a block map.
import type { Point } from '../api/disk.ts';
import { CloudfsError } from '../api/errors.ts';
import type { LogAddress } from '../api/ids.ts';
import { disinherit } from './clone/inheritance.ts';
import { blockChecksumOf, continues, type Entry } from './log/entry.ts';
import { BlockMap } from './map/block-map.ts';
import { damaged } from '../platform/format.ts';
import { nextTurn } from '../platform/platform.ts';
import { applyToState, type State } from './state.ts';
import { collected, type HeldRoot, type Root, type Storage, withRoot } from './storage.ts';

/** A state and a block map that move through a log together, starting from a checkpoint. */
export class Head {
  readonly state: State;
  readonly map: BlockMap;
  /** The roots whose pages the map refers to, until it is stored. */
  #borrowed: HeldRoot[];

  constructor(
    private readonly storage: Storage,
    checkpoint: Root,
  ) {
    this.state = storage.stateAt(checkpoint);
    this.map = new BlockMap(storage.pages, checkpoint.page);
    this.#borrowed = [storage.hold(checkpoint)];
  }

  /** Only a rollback needs anything: the root that it returns to. */
  isReadyFor({ command }: Entry): boolean {
    return command?.kind !== 'rollback' || this.storage.roots.some((root) => root.version === command.point.version);
  }

  /** The entry can be applied for as long as the result is held. */
  async readyFor({ command }: Entry): Promise<HeldRoot | undefined> {
    return command?.kind === 'rollback' ? holdPoint(this.storage, command.point) : undefined;
  }

  apply(entry: Entry): void {
    const { command } = entry;
    if (command?.kind === 'rollback') {
      const root = this.storage.roots.find(({ version }) => version === command.point.version);
      if (!root) throw damaged(`The target of the rollback at ${entry.address} is missing.`);
      this.#borrowed.push(this.storage.hold(root));
      this.map.reset(root.page);
    }
    let blocks = 0;
    for (const { first, count, zero } of entry.extents) {
      if (zero) {
        this.map.clear(first, count);
        continue;
      }
      const address = entry.address + entry.headerBytes + blocks * entry.blockBytes;
      this.map.set(first, count, address, entry.blockBytes, (index) => blockChecksumOf(entry, blocks + index));
      blocks += count;
    }
    if (this.state.source) disinherit(this.map, this.state.source, entry.extents);
    applyToState(this.state, entry);
  }

  /** Hands over the holds that the map has needed so far. The caller keeps them until it has stored the map. */
  takeBorrowed(): HeldRoot[] {
    return this.#borrowed.splice(0);
  }

  borrow(root: Root): void {
    this.#borrowed.push(this.storage.hold(root));
  }

  close(): void {
    this.map.close();
    for (const hold of this.takeBorrowed()) hold.release();
  }
}

/** Holds the root at a durable address, and makes it first if need be, by replay from the checkpoint before. */
export async function holdAddress(storage: Storage, address: LogAddress): Promise<HeldRoot> {
  // A branch and its pin ask for the same root at the same moment.
  for (let running; (running = storage.replays.get(address));) await running.catch(() => undefined);
  const existing = storage.roots.find((root) => root.address === address && address >= storage.floor);
  if (existing) return storage.hold(existing);
  const replay = replayTo(storage, address).finally(() => storage.replays.delete(address));
  storage.replays.set(address, replay);
  return replay;
}

async function replayTo(storage: Storage, address: LogAddress): Promise<HeldRoot> {
  const checkpoint = storage.roots.findLast((root) => root.address <= address && root.address >= storage.floor);
  if (!checkpoint) throw collected();
  const head = new Head(storage, checkpoint);
  const log = storage.holdLog(checkpoint.address);
  const { state } = head;
  let hold: HeldRoot | undefined;
  try {
    while (state.end < address) {
      for (const entry of await storage.healer.headers(state.end, address)) {
        if (!continues(entry, state)) throw damaged(`The entry at ${entry.address} does not continue the log.`);
        const target = head.isReadyFor(entry) ? undefined : await head.readyFor(entry);
        head.apply(entry);
        target?.release();
      }
      await nextTurn(storage.platform.clock);
    }
    if (state.end !== address) throw new CloudfsError('not-found', `No entry ends at address ${address}.`);
    head.map.freeze();
    const { root: page, pages } = await head.map.frozenPages();
    await storage.commit((manifest) => {
      if (manifest.floor > address) throw collected();
      const existing = manifest.roots.find((root) => root.address === address);
      hold = storage.hold(existing ?? { address, page, version: state.version, size: state.size });
      return existing ? undefined : { manifest: withRoot(manifest, state, page), pages, state };
    });
    if (!hold) throw collected();
    return hold;
  } catch (error) {
    hold?.release();
    throw error;
  } finally {
    log.release();
    head.close();
  }
}

/** Holds a root of a durable version. Entries that change no content lie between addresses of one version. */
export async function holdPoint(storage: Storage, point: Point): Promise<HeldRoot> {
  const existing = storage.roots.find(({ version }) => version === point.version);
  const hold = existing ? storage.hold(existing) : await holdAddress(storage, point.address);
  if (hold.root.version === point.version) return hold;
  hold.release();
  throw new CloudfsError('not-found', `This disk never had version ${point.version}.`);
}
