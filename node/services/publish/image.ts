import { CloudfsError, codeOf, messageOf } from '../../api/errors.ts';
import type { CloneSource } from '../../engine/clone/inheritance.ts';
import { type Run, within } from '../../engine/map/runs.ts';
import { BLOCK_BYTES } from '../../engine/log/entry.ts';
import { damaged } from '../../platform/format.ts';
import { slice } from '../../platform/store/backend.ts';
import type { ReadCache, FrameSource } from '../../platform/store/cache.ts';
import type { LoadingCache } from '../../platform/store/loading-cache.ts';
import { ReadAhead } from '../../platform/store/read-ahead.ts';
import { type Header, headerBytes, tampered } from '../../platform/store/sealed.ts';
import {
  contentBytesOf,
  type Descriptor,
  DIGEST_BYTES,
  type IndexEntry,
  openHeader,
  openIndex,
  pathOf,
  runsOf,
  sha256,
} from './format.ts';
import type { Site } from './web.ts';

/** Once the source is known to be away, a read waits no longer than this for it to come back. */
const OUTAGE_WAIT_MS = 1500;
/** The largest clone has 2^37 blocks, so not even a tree of pairs is as deep. */
const MAX_LEVELS = 40;

/** An entry, ready for reads. `id` stands for all that it says, and for where it is fetched from. */
interface IndexChild extends IndexEntry {
  id: string;
  runs: ReturnType<typeof runsOf>;
  sizeBytes: number;
}

interface OpenChunk {
  header: Header;
  /** From a server that ignores ranges. */
  whole: Buffer | undefined;
  memoryBytes: number;
}

export interface Caches {
  frames: Pick<ReadCache, 'read'>;
  indexes: LoadingCache<{ children: IndexChild[]; memoryBytes: number }>;
  chunks: LoadingCache<OpenChunk>;
}

function overlaps(a: Run, b: Run): boolean {
  return a.first < b.end && b.first < a.end;
}

/** One published version, fetched as it is read. */
export class PublishedImage implements CloneSource {
  readonly #ahead = new ReadAhead();
  #root: Promise<IndexChild[]> | undefined;
  /** Why the latest request could not reach the source. */
  #outage: unknown;

  constructor(
    private readonly url: string,
    private readonly caches: Caches,
    private readonly site: Pick<Site, 'get'> & { describe(): Promise<Descriptor> },
  ) {}

  async read(first: number, into: Buffer): Promise<void> {
    const blocks = { first, end: first + into.length / BLOCK_BYTES };
    const reading = this.#fetch(blocks, into);
    const ahead = this.#ahead.after(first * BLOCK_BYTES, into.length);
    if (ahead && !this.#outage) {
      const from = Math.floor(ahead.offset / BLOCK_BYTES);
      this.#fetch({ first: from, end: from + Math.ceil(ahead.length / BLOCK_BYTES) }).catch(() => undefined);
    }
    await this.#await(reading);
  }

  async *dataRuns(blocks: Run): AsyncIterable<Run> {
    const chunks = this.#chunks(blocks);
    for (let next; !(next = await this.#await(chunks.next())).done;) yield* within(next.value.runs, [blocks]);
  }

  /** A chunk's part of the blocks is one read, however many holes lie in between. */
  async #fetch(blocks: Run, into?: Buffer): Promise<void> {
    const chunks = [];
    for await (const chunk of this.#chunks(blocks)) chunks.push(chunk);
    const { frames } = this.caches;
    const reads = chunks.map(async (chunk) => {
      const parts = chunk.runs
        .filter((run) => overlaps(run, blocks))
        .map((run) => {
          const first = Math.max(run.first, blocks.first);
          const length = (Math.min(run.end, blocks.end) - first) * BLOCK_BYTES;
          return { first, offset: (run.at + first - run.first) * BLOCK_BYTES, length };
        });
      const [start, length] = [parts[0]?.offset, parts.reduce((sum, part) => sum + part.length, 0)];
      if (start === undefined) return;
      const pieces = await frames.read(this.#sourceOf(chunk), start, length);
      if (!into) return;
      const bytes = Buffer.concat(pieces);
      for (const part of parts) {
        into.set(slice(bytes, { ...part, offset: part.offset - start }), (part.first - blocks.first) * BLOCK_BYTES);
      }
    });
    await Promise.all(reads);
  }

  async *#chunks(blocks: Run, children?: IndexChild[], level = 0): AsyncGenerator<IndexChild> {
    if (level > MAX_LEVELS) throw damaged('Its indexes are nested too deeply.');
    for (const child of children ?? (await this.#top())) {
      if (!overlaps(child, blocks)) continue;
      if (child.chunk) yield child;
      else yield* this.#chunks(blocks, await this.#childrenOf(child), level + 1);
    }
  }

  #top(): Promise<IndexChild[]> {
    return (this.#root ??= this.#ask(this.site.describe()).then(
      ({ root }) => (root ? [this.#prepare({ ...root, chunk: undefined })] : []),
      (error: unknown) => {
        this.#root = undefined;
        throw error;
      },
    ));
  }

  async #childrenOf(index: IndexChild): Promise<IndexChild[]> {
    const { children } = await this.caches.indexes.get(index.id, async () => {
      const entries = openIndex(await this.#ask(this.site.get(pathOf(index.hash))), index);
      const sizes = entries.map(({ chunk }) => 512 + (chunk ? chunk.digests.length + 40 * chunk.runs.length : 0));
      return { children: entries.map((entry) => this.#prepare(entry)), memoryBytes: sizes.reduce((a, b) => a + b, 1) };
    });
    return children;
  }

  #prepare(entry: IndexEntry): IndexChild {
    const directory = this.url.slice(0, this.url.lastIndexOf('/'));
    const id = sha256(directory + JSON.stringify(entry)).toString('base64');
    return { ...entry, id, runs: runsOf(entry), sizeBytes: contentBytesOf(entry) };
  }

  #sourceOf(chunk: IndexChild): FrameSource {
    const fetch = (first: number, count: number): Promise<Buffer[]> =>
      this.#frames(chunk, first, count).catch((error: unknown) => {
        // The file may be mended, and then its header too.
        if (codeOf(error) === 'damaged') this.caches.chunks.forget(chunk.id);
        throw error;
      });
    return { id: chunk.id, sizeBytes: chunk.sizeBytes, fetch };
  }

  async #frames(chunk: IndexChild, first: number, count: number): Promise<Buffer[]> {
    const name = pathOf(chunk.hash);
    const { header, whole } = await this.caches.chunks.get(chunk.id, () => this.#open(chunk));
    const range = header.locate(first, count);
    const stored = whole ?? (await this.#ask(this.site.get(name, range)));
    const frames = header.open(first, count, stored.length > range.length ? slice(stored, range) : stored);
    const digests = Buffer.from(chunk.chunk?.digests ?? '', 'base64').subarray(first * DIGEST_BYTES);
    if (!Buffer.concat(frames.map(sha256)).equals(digests.subarray(0, count * DIGEST_BYTES))) throw tampered(name);
    return frames;
  }

  async #open(chunk: IndexChild): Promise<OpenChunk> {
    const name = pathOf(chunk.hash);
    const length = headerBytes(chunk.sizeBytes);
    const start = await this.#ask(this.site.get(name, { offset: 0, length }));
    const header = openHeader(start, name, chunk.key);
    if (header.contentBytes !== chunk.sizeBytes) throw tampered(name);
    if (start.length === length) return { header, whole: undefined, memoryBytes: header.memoryBytes };
    // All of it has come, so all of it goes into the cache.
    this.caches.frames.read(this.#sourceOf(chunk), 0, chunk.sizeBytes).catch(() => undefined);
    return { header, whole: start, memoryBytes: header.memoryBytes + start.length };
  }

  async #ask<Result>(request: Promise<Result>): Promise<Result> {
    try {
      const result = await request;
      this.#outage = undefined;
      return result;
    } catch (error) {
      this.#outage = codeOf(error) === 'unavailable' ? error : undefined;
      throw error;
    }
  }

  /** `failed`, since a gateway waits out `unavailable` for ever, and `damaged` speaks of the replica. */
  async #await<Result>(work: Promise<Result>): Promise<Result> {
    const outage = this.#outage;
    let timer;
    try {
      if (!outage) return await work;
      const late = new Promise<never>((_, reject) => (timer = setTimeout(reject, OUTAGE_WAIT_MS, outage)));
      return await Promise.race([work, late]);
    } catch (error) {
      throw new CloudfsError('failed', `Cannot read from ${this.url}, the source of this clone. ${messageOf(error)}`);
    } finally {
      clearTimeout(timer);
    }
  }
}
