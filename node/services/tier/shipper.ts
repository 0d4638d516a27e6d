// Makes objects of a replica's log, blocks and maps.
import type { LogAddress } from '../../api/ids.ts';
import { blocksAreIntact, type Entry } from '../../engine/log/entry.ts';
import { entriesIn, MAX_ENTRY_BYTES } from '../../engine/log/in-place.ts';
import type { Leaf } from '../../engine/map/page.ts';
import { differingLeaves } from '../../engine/map/leaves.ts';
import { nextTurn } from '../../platform/platform.ts';
import { type BlockList, damagedAmong } from '../../engine/block-list.ts';
import { batchesOf, liveBytesOf, type LiveSpan } from '../../engine/collection/live-blocks.ts';
import type { Stretch } from '../../engine/integrity/losses.ts';
import type { State } from '../../engine/state.ts';
import type { Root, Storage } from '../../engine/storage.ts';
import type { ObjectBatch } from './journal.ts';
import type { Base, StoredObject } from './manifest.ts';
import { type Draft, draftLog, draftPack, encodePart, PART_LEAF_BYTES } from './objects.ts';
import type { Transfers } from './transfers.ts';

const LEAVES_PER_TURN = 64;
const MAX_HOLES = 64;
const READ_BYTES = 2 ** 20;

/** Makes objects of a replica's log, blocks and maps. Each call resolves when its reading is done. */
export class Shipper {
  constructor(
    private readonly storage: Storage,
    private readonly transfers: Transfers,
    private readonly batch: ObjectBatch,
  ) {}

  /** One object of the entries from `from` on, up to `to` or until it holds `fullBytes`. `visit` sees each. */
  log(
    from: LogAddress,
    to: LogAddress,
    fullBytes: number,
    visit: (entry: Entry) => void,
  ): Promise<{ sent: Promise<StoredObject> }> {
    const end = Math.min(to, from + fullBytes);
    const read = async (borrow: (bytes: number) => Buffer): Promise<Draft> => {
      const bytes = Math.min(to - from, end - from + MAX_ENTRY_BYTES);
      const content = borrow(bytes);
      const entries = await this.#readLog(from, end, content.subarray(0, bytes), visit);
      return draftLog(entries, content);
    };
    return this.transfers.start(end - from, read, (draft) => this.batch.putObject(draft));
  }

  /** One pack of the blocks of these spans, which must have some. */
  pack<Live extends LiveSpan>(
    spans: Live[],
    readBlocks: (blocks: BlockList, span: Live) => Promise<Buffer>,
  ): Promise<{ sent: Promise<StoredObject> }> {
    const holes: Stretch[] = [];
    const read = async (): Promise<Buffer[]> => {
      const blocks: Buffer[] = [];
      let [count, lastHole] = [0, 0];
      for (const span of spans) {
        for (const batch of batchesOf(span)) {
          const bytes = await readBlocks(batch, span);
          blocks.push(bytes);
          for (const index of damagedAmong(batch, bytes, span.blockBytes) ?? []) {
            const [from, last] = [batch.addresses[index] ?? 0, holes.at(-1)];
            if (last && (count + index === lastHole + 1 || holes.length === MAX_HOLES)) last.to = from + 1;
            else holes.push({ from, to: from + 1 });
            lastHole = count + index;
          }
          count += batch.addresses.length;
        }
      }
      return blocks;
    };
    const addresses = Float64Array.from(spans.flatMap((span) => [...span.addresses]));
    const bytes = spans.reduce((sum, span) => sum + liveBytesOf(span), 0);
    return this.transfers.start(bytes, read, (blocks) =>
      this.batch.putObject({ ...draftPack(addresses, blocks), ...(holes.length > 0 && { holes }) }),
    );
  }

  /** The maps of these held roots. `state` is that of the last. */
  async base(roots: Root[], state: State, arrived: (bytes: number) => unknown): Promise<Base> {
    const base: Base = { state, roots: [], storedBytes: 0 };
    for (const [index, { page, ...root }] of roots.entries()) {
      const before = roots[index - 1];
      const parts: string[] = [];
      const leaves: Leaf[] = [];
      const send = async (): Promise<void> => {
        const content = encodePart(leaves.splice(0));
        const { sent } = await this.transfers.start(
          content.length,
          () => Promise.resolve(content),
          (part) => this.batch.put(part),
        );
        const { name, storedBytes } = await sent;
        parts.push(name);
        base.storedBytes += storedBytes;
        await arrived(content.length);
      };
      for await (const leaf of differingLeaves(this.storage.pages, page, before?.page)) {
        if (leaves.push(leaf) % LEAVES_PER_TURN === 0) await nextTurn(this.storage.platform.clock);
        if (leaves.length * PART_LEAF_BYTES >= this.transfers.objectBytes / 4) await send();
      }
      if (leaves.length > 0) await send();
      base.roots.push({ ...root, parts });
    }
    return base;
  }

  /** Reads the entries that start in [from, end) straight into `content`. Only what fails there goes by the healer. */
  async #readLog(from: LogAddress, end: LogAddress, content: Buffer, visit: (entry: Entry) => void): Promise<Entry[]> {
    const { storage } = this;
    const entries: Entry[] = [];
    for (let taken = 0, filled = 0; from + taken < end;) {
      const room = content.subarray(filled, filled + READ_BYTES);
      const bytes =
        room.length === 0 || storage.isEvicted(from + filled) ? 0 : await storage.segments.read(from + filled, room);
      filled += bytes;
      let found = entriesIn(
        content.subarray(taken, filled),
        from + taken,
        (entry) => entry.address < end && blocksAreIntact(entry),
      );
      if (found.length === 0 && (bytes === 0 || filled - taken > MAX_ENTRY_BYTES)) {
        // A block that is lost must not stop the rest.
        found = await storage.healer.entriesToCopy(from + taken, end, () => undefined);
        for (const entry of found) content.set(entry.bytes, entry.address - from);
        filled = (found.at(-1)?.end ?? end) - from;
      }
      for (const entry of found) {
        visit(entry);
        entries.push(entry);
        taken += entry.bytes.length;
      }
      await nextTurn(storage.platform.clock);
    }
    return entries;
  }
}
