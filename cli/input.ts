import { constants, createReadStream, fstatSync, openSync } from 'node:fs';
import { Socket } from 'node:net';
import { addAbortSignal, type Readable } from 'node:stream';
import { ignore } from '../node/api/link/link.ts';
import { UsageError } from './errors.ts';

const CHUNK_BYTES = 2 ** 20;

function streamOf(path: string): Readable {
  if (path === '-') {
    if (!process.stdin.isTTY) return process.stdin;
    throw new UsageError('Standard input is a terminal. Pipe the data in, or name a file.');
  }
  // A FIFO would otherwise block in its open or its read, where no signal can stop it.
  const fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
  if (fstatSync(fd).isFIFO()) return new Socket({ fd, writable: false });
  return createReadStream('', { fd, highWaterMark: CHUNK_BYTES });
}

/** The bytes of a file, a device or a FIFO, or with `-` of standard input. A failure shows when they are read. */
export function openInput(path: string, signal: AbortSignal): AsyncIterable<Buffer> {
  return addAbortSignal(signal, streamOf(path).on('error', ignore));
}
