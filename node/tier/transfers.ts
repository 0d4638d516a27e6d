import { Waiters } from '../platform/waiters.ts';

/** How many full objects a host has in memory, on their way to the store. */
export const PARALLEL_OBJECTS = 4;

/** Bounds the bytes that all of a host's disks are uploading. */
export class Transfers {
  /** The content of a full object. */
  readonly objectBytes: number;
  readonly #ends = new Waiters();
  #bytes = 0;

  constructor(segmentBytes: number) {
    this.objectBytes = segmentBytes / 2;
  }

  /**
   * Waits for room, has `prepare` read about `bytes`, and starts `send`. The room is taken until that ends. The result
   * may be left unheard.
   */
  async start<Content, Result>(
    bytes: number,
    prepare: () => Promise<Content>,
    send: (content: Content) => Promise<Result>,
  ): Promise<{ sent: Promise<Result> }> {
    const hasRoom = (): boolean => this.#bytes === 0 || this.#bytes + bytes <= PARALLEL_OBJECTS * this.objectBytes;
    while (!hasRoom()) await this.#ends.until(hasRoom);
    this.#bytes += bytes;
    const release = (): void => {
      this.#bytes -= bytes;
      this.#ends.check();
    };
    const prepared = prepare();
    const sent = prepared.then(send);
    sent.then(release, release);
    await prepared;
    return { sent };
  }
}
