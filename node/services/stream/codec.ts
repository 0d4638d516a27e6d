// The records of a stream, as bytes.
import * as z from 'zod';
import { incarnationSchema } from '../../api/disk.ts';
import { CloudfsError, codeOf } from '../../api/errors.ts';
import { countSchema, diskIdSchema, versionIdSchema } from '../../api/ids.ts';
import {
  BLOCK_BYTES,
  decodeEntries,
  type Entry,
  entryLength,
  FIXED_HEADER_BYTES,
  MAX_BLOCKS,
  SEALED_BLOCK_BYTES,
} from '../../engine/log/entry.ts';
import { LEAF_BLOCKS, LEAF_BYTES, type Leaf, Page } from '../../engine/map/page.ts';
import {
  bytesOf,
  damaged,
  ENVELOPE_BYTES,
  parseJson,
  seal,
  sealedLength,
  toFloats,
  unseal,
} from '../../platform/format.ts';
import { stateSchema } from '../../engine/state.ts';
import { rootSchema } from '../../engine/storage.ts';

/*
 * A stream is MAGIC and then records, each a tag byte and a body. The body of `E` is an entry as the log has
 * it; every other body is sealed.
 *
 *   J  JSON: one of `noteSchema`
 *   B  blocks: an f64 address for each, ascending, and then the blocks
 *   S  the same, of an encrypted disk's sealed blocks
 *   L  leaves of the map: an f64 first block for each, ascending, and then the leaves
 *   H  the headers of entries, as volume/headers.ts lays them out
 *   E  an entry
 *   D  an entry with a block that is lost, and so fails its own checksum. Only a resumable stream has these
 *
 *   start  [ image  B...  ( L...  root )...  H...  ]  E...  ( commit  E... )...  end
 *
 * The leaves before the first root are all of its leaves. Those before a later root differ from the one before.
 * A member of a tiered disk gets no blocks and no payloads below `storedTo`, and so has headers after its image.
 */
export const MAGIC = Buffer.from('CloudFS stream\n');
const MAX_RECORD_BYTES = 4 * 2 ** 20;

const noteSchema = z.discriminatedUnion('kind', [
  z.object({
    kind: z.literal('start'),
    disk: diskIdSchema,
    incarnation: incarnationSchema,
    /** The receiver must have the log up to `after`, or be at version `since`. */
    after: countSchema,
    since: versionIdSchema.nullable(),
    /** The receiver may keep the blocks of an unfinished image, and ask for the rest. */
    resumable: z.boolean(),
  }),
  /** Entries up to `keepUntil` may pin any of the image's roots. */
  z.object({ kind: z.literal('image'), state: stateSchema, keepUntil: countSchema, storedTo: countSchema }),
  /** `lost`: some of the image's blocks are, and fail their checksums. */
  z.object({ kind: z.literal('root'), root: rootSchema.omit({ page: true }), lost: z.boolean().optional() }),
  /** All so far is to take effect. Nothing does until one of these two. */
  z.object({ kind: z.literal('commit') }),
  z.object({ kind: z.literal('end') }),
]);
type Note = z.infer<typeof noteSchema>;
export type ImageNote = Extract<Note, { kind: 'image' }>;
export type Start = Extract<Note, { kind: 'start' }>;

export type StreamRecord =
  | Note
  | { kind: 'blocks'; addresses: Float64Array; blocks: Buffer }
  | { kind: 'leaves'; leaves: Leaf[] }
  | { kind: 'headers'; headers: Buffer }
  | { kind: 'entry'; entry: Entry; lost?: boolean };

function sealed(tag: string, ...pieces: Buffer[]): Buffer {
  return Buffer.concat([Buffer.from(tag), seal(Buffer.concat(pieces))]);
}

export function encodeNote(note: Note): Buffer {
  return sealed('J', Buffer.from(JSON.stringify(note)));
}

export function encodeBlocks(addresses: Float64Array, blocks: Buffer): Buffer {
  return sealed(blocks.length === addresses.length * BLOCK_BYTES ? 'B' : 'S', bytesOf(addresses), blocks);
}

export function encodeLeaves(leaves: Leaf[]): Buffer {
  return sealed('L', bytesOf(Float64Array.from(leaves, ({ first }) => first)), ...leaves.map(({ page }) => page.bytes));
}

export function encodeHeaderRecord(headers: Buffer[]): Buffer {
  return sealed('H', ...headers);
}

export function encodeEntries(entries: Entry[]): Buffer {
  const tag = Buffer.from('E');
  return Buffer.concat(entries.flatMap(({ bytes }) => [tag, bytes]));
}

export function encodeDamagedEntry({ bytes }: Entry): Buffer {
  return sealed('D', bytes);
}

function split(body: Buffer, itemBytes: number): [Float64Array, Buffer] {
  const count = body.length / (8 + itemBytes);
  const keys = toFloats(body.subarray(0, count * 8));
  if (
    !Number.isInteger(count) ||
    !keys.every((key, index) => Number.isSafeInteger(key) && key > (keys[index - 1] ?? -1))
  ) {
    throw damaged('A record is malformed.');
  }
  return [keys, body.subarray(count * 8)];
}

function decodeSealed(tag: string, body: Buffer): StreamRecord {
  if (tag === 'J') return parseJson(noteSchema, body, 'A record');
  if (tag === 'D') {
    const [entry, ...more] = decodeEntries(body, Infinity);
    if (!entry || more.length > 0) throw damaged('A record is malformed.');
    return { kind: 'entry', entry, lost: true };
  }
  if (tag === 'H') return { kind: 'headers', headers: body };
  if (tag === 'B' || tag === 'S') {
    const [addresses, blocks] = split(body, tag === 'B' ? BLOCK_BYTES : SEALED_BLOCK_BYTES);
    return { kind: 'blocks', addresses, blocks };
  }
  const [firsts, pages] = split(body, LEAF_BYTES);
  if (firsts.some((first) => first % LEAF_BLOCKS !== 0 || first >= MAX_BLOCKS))
    throw damaged('A leaf is out of place.');
  const pageAt = (index: number): Page => Page.of('leaf', pages.subarray(index * LEAF_BYTES, (index + 1) * LEAF_BYTES));
  return { kind: 'leaves', leaves: Array.from(firsts, (first, index) => ({ first, page: pageAt(index) })) };
}

export function invalidStream(problem: string): CloudfsError {
  return new CloudfsError('invalid', `${problem} Fetch the stream again from /stream.`);
}

/** Parses a stream as it arrives, holding one record at a time. Whatever is wrong with it is `invalid`. */
export class StreamReader {
  #chunks: Buffer[] = [];
  #buffered = 0;
  #position = 0;

  constructor(private readonly source: Pick<AsyncIterator<Buffer>, 'next'>) {}

  async start(): Promise<Start> {
    if (!(await this.#fill(MAGIC.length)) || !this.#take(MAGIC.length).equals(MAGIC)) {
      throw invalidStream('This is not a CloudFS stream.');
    }
    const record = await this.next();
    if (record.kind !== 'start') throw invalidStream('The stream has no start.');
    return record;
  }

  async next(): Promise<StreamRecord> {
    const position = this.#position;
    try {
      const tag = (await this.#read(1)).toString('latin1');
      if (tag === 'E') {
        const [entry] = decodeEntries(await this.#read(entryLength(await this.#peek(FIXED_HEADER_BYTES))));
        if (entry) return { kind: 'entry', entry };
      }
      const length = 'JBSLHD'.includes(tag) ? sealedLength(await this.#peek(ENVELOPE_BYTES)) : Infinity;
      if (length > MAX_RECORD_BYTES) throw damaged('No record starts where one should.');
      const record = decodeSealed(tag, unseal(await this.#read(length), 'A record'));
      if (record.kind === 'end' && (await this.#fill(1))) throw damaged('More follows its end.');
      return record;
    } catch (error) {
      if (codeOf(error) === 'newer-format' && error instanceof Error) throw new CloudfsError('invalid', error.message);
      if (codeOf(error) !== 'damaged' || !(error instanceof Error)) throw error;
      throw invalidStream(`The stream is damaged after byte ${position}. ${error.message}`);
    }
  }

  async #fill(length: number): Promise<boolean> {
    while (this.#buffered < length) {
      const next = await this.source.next();
      if (next.done) return false;
      this.#chunks.push(next.value);
      this.#buffered += next.value.length;
    }
    if ((this.#chunks[0]?.length ?? 0) < length) this.#chunks = [Buffer.concat(this.#chunks)];
    return true;
  }

  async #peek(length: number): Promise<Buffer> {
    if (!(await this.#fill(length)))
      throw invalidStream(`The stream is truncated, at byte ${this.#position + this.#buffered}.`);
    return this.#chunks[0] ?? Buffer.alloc(0);
  }

  async #read(length: number): Promise<Buffer> {
    await this.#peek(length);
    return this.#take(length);
  }

  #take(length: number): Buffer {
    const first = this.#chunks[0] ?? Buffer.alloc(0);
    if (first.length > length) this.#chunks[0] = first.subarray(length);
    else this.#chunks.shift();
    this.#buffered -= length;
    this.#position += length;
    return first.subarray(0, length);
  }
}
