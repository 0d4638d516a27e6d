import { CloudfsError } from '../../api/errors.ts';
import type { LogAddress, VersionId } from '../../api/ids.ts';
import { BLOCK_BYTES } from '../../engine/log/entry.ts';
import type { Clock } from '../../platform/platform.ts';
import type { Primary } from '../../replica/primary.ts';
import { readBytes } from '../../engine/reading.ts';
import { partialBlocks, toBlocks, type Write } from '../../engine/writing.ts';
import { MAX_REQUEST_BYTES, type RequestOf } from '../messages.ts';
import { mayBeOvertaken } from './overtaking.ts';

/** How long a gateway's word holds that the client of an overtaken write is still waiting for it. */
const CONFIRMATION_MS = 500;
const NO_PARTIAL_BLOCKS = new Map<number, Buffer>();

/** A session, as far as its writes go. */
interface WriteOwner {
  next: number | undefined;
}

interface QueuedWrite<Owner> {
  owner: Owner;
  request: RequestOf<'write'>;
  writes: Write[];
  hasData: boolean;
}

export interface Outcomes<Owner> {
  done(owner: Owner, id: number, end: LogAddress, version: VersionId): void;
  failed(owner: Owner, id: number, error: unknown): void;
  overtaken(owner: Owner, id: number, end: LogAddress, at: number): void;
}

function decodeWrites(ranges: number[], payload: Buffer, size: number): Write[] {
  const writes: Write[] = [];
  let position = 0;
  for (let index = 0; index < ranges.length; index += 2) {
    const offset = ranges[index] ?? 0;
    const length = ranges[index + 1] ?? 0;
    if (length === 0 || offset + length > size) throw new CloudfsError('invalid', 'A write lies outside the disk.');
    const whole = length === payload.length;
    writes.push({
      offset,
      length,
      data: payload.length === 0 ? undefined : whole ? payload : payload.subarray(position, position + length),
    });
    position += length;
  }
  if (payload.length > MAX_REQUEST_BYTES || (payload.length > 0 && position !== payload.length)) {
    throw new CloudfsError('invalid', "A write's data does not match its ranges.");
  }
  return writes;
}

/** Turns the write requests of all sessions into entries, one at a time and in order. */
export class WriteQueue<Owner extends WriteOwner> {
  #jobs: QueuedWrite<Owner>[] = [];
  #running = false;

  constructor(
    private readonly primary: Primary,
    private readonly clock: Clock,
    private readonly outcomes: Outcomes<Owner>,
  ) {}

  add(owner: Owner, request: RequestOf<'write'>, payload: Buffer): void {
    try {
      const writes = decodeWrites(request.ranges, payload, this.primary.volume.state.size);
      this.#jobs.push({ owner, request, writes, hasData: payload.length > 0 });
    } catch (error) {
      return this.#refuse(owner, () => this.outcomes.failed(owner, request.id, error));
    }
    if (!this.#running) void this.#run();
  }

  /**
   * For a write that will be held back: one that is overtaken already is refused now, while its gateway may still
   * send it again. Says whether to go on with it.
   */
  screen(owner: Owner, request: RequestOf<'write'>, payload: Buffer): boolean {
    try {
      return !this.#refuseIfOvertaken(
        owner,
        request,
        decodeWrites(request.ranges, payload, this.primary.volume.state.size),
      );
    } catch (error) {
      this.#refuse(owner, () => this.outcomes.failed(owner, request.id, error));
      return false;
    }
  }

  drop(owner: Owner): void {
    this.#jobs = this.#jobs.filter((job) => job.owner !== owner);
  }

  async #run(): Promise<void> {
    const { primary } = this;
    this.#running = true;
    for (let job; (job = this.#jobs[0]);) {
      const { owner, request } = job;
      try {
        if (job.hasData && primary.isFull) throw new CloudfsError('no-space', "The disk's hosts are out of space.");
        if (!primary.takesWrites) {
          await primary.writable();
          continue;
        }
        const { version } = primary.volume.state;
        const blocks = partialBlocks(job.writes);
        const partial = blocks.length === 0 ? NO_PARTIAL_BLOCKS : await this.#read(blocks);
        // While it read, the session may have ended, or the disk been rolled back.
        if (this.#jobs[0] === job && primary.takesWrites && primary.volume.state.version === version)
          this.#append(job, partial);
      } catch (error) {
        if (this.#jobs[0] === job) this.#refuse(owner, () => this.outcomes.failed(owner, request.id, error));
      }
    }
    this.#running = false;
  }

  async #read(blocks: number[]): Promise<Map<number, Buffer>> {
    const { storage, map } = this.primary.volume;
    const read = async (block: number): Promise<[number, Buffer]> => {
      await map.prefetch(block, 1);
      return [block, await readBytes(storage, map, block * BLOCK_BYTES, BLOCK_BYTES)];
    };
    return new Map(await Promise.all(blocks.map(read)));
  }

  #append({ owner, request, writes }: QueuedWrite<Owner>, partial: Map<number, Buffer>): void {
    const { primary, outcomes } = this;
    const { state } = primary.volume;
    const { id, attachment, sequence } = request;
    if (this.#refuseIfOvertaken(owner, request, writes)) return;
    const end = primary.write({ attachment, sequence }, toBlocks(writes, partial));
    const { version } = state;
    if (this.#jobs[0]?.request === request) this.#jobs.shift();
    // If the term ends first, the gateway finds out from the next primary what became of the write.
    primary.held(end).then(
      () => outcomes.done(owner, id, end, version),
      () => undefined,
    );
  }

  #refuseIfOvertaken(owner: Owner, { id, attachment, seen }: RequestOf<'write'>, writes: Write[]): boolean {
    const { volume, leader } = this.primary;
    if (!mayBeOvertaken(volume, attachment, seen, writes)) return false;
    const now = this.clock.now();
    if (seen.term === leader.term && now - (seen.confirmedAt ?? -Infinity) < CONFIRMATION_MS) return false;
    this.#refuse(owner, () => this.outcomes.overtaken(owner, id, volume.state.end, now));
    return true;
  }

  /** The owner's later writes were numbered on the assumption that this one would be made. */
  #refuse(owner: Owner, tell: () => void): void {
    owner.next = undefined;
    this.drop(owner);
    tell();
  }
}
