import type { Writable } from 'node:stream';

const settled = Promise.resolve();

/**
 * Holds sockets corked, so that the messages of one turn of the event loop leave in one writev each.
 *
 * setImmediate runs in the same turn only if it is called before the check phase, and Node does not say which
 * phase is running. So it is used after a read, when the phase is known. At other times the sockets are
 * released as soon as the running callback and all the promises that it settles are done.
 */
export class Batcher {
  #corked: Writable[] = [];
  #releaseAtEndOfTurn = false;

  hold(socket: Writable): void {
    if (socket.writableCorked > 0) return;
    socket.cork();
    if (this.#corked.push(socket) === 1 && !this.#releaseAtEndOfTurn) void settled.then(this.#afterPromises);
  }

  /** Called before the messages of a read are delivered. */
  noteRead(): void {
    if (this.#releaseAtEndOfTurn) return;
    this.#releaseAtEndOfTurn = true;
    setImmediate(this.#endTurn);
  }

  readonly release = (): void => {
    const corked = this.#corked;
    this.#corked = [];
    for (const socket of corked) socket.uncork();
  };

  /** A tick that a promise queues runs after every other promise callback. */
  readonly #afterPromises = (): void => process.nextTick(this.release);

  readonly #endTurn = (): void => {
    this.#releaseAtEndOfTurn = false;
    this.release();
  };
}
