import type { Socket } from 'node:net';
import type { Extent } from '../device.ts';
import { Allocation, Chunk, ChunkFlag, encodeString, Magic } from './protocol.ts';
import type { Failure, Request } from './requests.ts';

export const EXTENT_BYTES = 8;
const SIMPLE_HEADER_BYTES = 16;
const CHUNK_HEADER_BYTES = 20;
const SLAB_BYTES = 8192;

/** Encodes replies and holds them until `send`. Headers are cut from a slab; data is never copied. */
export class Replies {
  private pieces: Buffer[] = [];
  private slab = Buffer.allocUnsafe(SLAB_BYTES);
  /** The slab's headers from `start` to `end` are not yet among the pieces. */
  private start = 0;
  private end = 0;

  constructor(private readonly structured: boolean) {}

  success(request: Request): void {
    this.simple(request, 0);
  }

  /** Structured: offset:8 data. One chunk holds the whole read, so it is never fragmented. */
  data(request: Request, pieces: Buffer[]): void {
    if (this.structured) {
      const at = this.chunk(request, Chunk.data, 8, request.length);
      this.slab.writeUInt32BE(Math.floor(request.offset / 2 ** 32), at);
      this.slab.writeUInt32BE(request.offset >>> 0, at + 4);
    } else {
      this.simple(request, 0);
    }
    for (const piece of pieces) this.append(piece);
  }

  /** contextId:4 (length:4 state:4)+ */
  extents(request: Request, extents: Extent[]): void {
    const descriptors = Buffer.allocUnsafe(extents.length * EXTENT_BYTES);
    extents.forEach(({ length, hole }, index) => {
      descriptors.writeUInt32BE(length, index * EXTENT_BYTES);
      descriptors.writeUInt32BE(hole ? Allocation.hole | Allocation.zero : 0, index * EXTENT_BYTES + 4);
    });
    const at = this.chunk(request, Chunk.blockStatus, 4, descriptors.length);
    this.slab.writeUInt32BE(Allocation.contextId, at);
    this.append(descriptors);
  }

  /** Structured: errno:4 messageLength:2 message */
  failure(request: Request, { errno, message }: Failure): void {
    if (!this.structured) return this.simple(request, errno);
    const text = encodeString(message);
    const at = this.chunk(request, Chunk.error, 6, text.length);
    this.slab.writeUInt32BE(errno, at);
    this.slab.writeUInt16BE(text.length, at + 4);
    this.append(text);
  }

  /** Writes all that is held with one writev. `done` runs once the socket has taken it, or has failed. */
  send(socket: Socket, done: () => void): void {
    this.cut();
    const pieces = this.pieces;
    this.pieces = [];
    const last = pieces.pop();
    if (!last || !socket.writable) return done();
    socket.cork();
    for (const piece of pieces) socket.write(piece);
    socket.write(last, done);
    socket.uncork();
  }

  /** magic:4 errno:4 cookie:8 */
  private simple(request: Request, errno: number): void {
    const at = this.header(Magic.simpleReply, request, SIMPLE_HEADER_BYTES);
    this.slab.writeUInt32BE(errno, at + 4);
  }

  /** magic:4 flags:2 type:2 cookie:8 length:4. Returns where in the slab the type's fixed fields go. */
  private chunk(request: Request, type: number, fixedBytes: number, variableBytes: number): number {
    const at = this.header(Magic.structuredReply, request, CHUNK_HEADER_BYTES + fixedBytes);
    this.slab.writeUInt16BE(ChunkFlag.done, at + 4);
    this.slab.writeUInt16BE(type, at + 6);
    this.slab.writeUInt32BE(fixedBytes + variableBytes, at + 16);
    return at + CHUNK_HEADER_BYTES;
  }

  /** May replace the slab, so call it before reading `this.slab`. */
  private header(magic: number, request: Request, length: number): number {
    if (this.end + length > SLAB_BYTES) {
      this.cut();
      this.slab = Buffer.allocUnsafe(SLAB_BYTES);
      this.start = this.end = 0;
    }
    const at = this.end;
    this.end += length;
    this.slab.writeUInt32BE(magic, at);
    this.slab.writeInt32BE(request.cookieHigh, at + 8);
    this.slab.writeInt32BE(request.cookieLow, at + 12);
    return at;
  }

  private append(piece: Buffer): void {
    this.cut();
    this.pieces.push(piece);
  }

  private cut(): void {
    if (this.end > this.start) this.pieces.push(this.slab.subarray(this.start, this.end));
    this.start = this.end;
  }
}
