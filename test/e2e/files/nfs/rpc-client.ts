/** An RPC client that shares no code with the server, and can send anything. */
import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { onTestFinished } from 'vitest';

export const NFS = 100_003;
export const MOUNT = 100_005;

/** A number is 32 bits and a bigint 64. Text and buffers get a length and padding; `raw` bytes get neither. */
export type Field = number | bigint | string | Buffer | { raw: Buffer } | Field[];

export function encode(field: Field): Buffer {
  if (Array.isArray(field)) return Buffer.concat(field.map(encode));
  if (typeof field === 'number') return Buffer.from(field.toString(16).padStart(8, '0'), 'hex');
  if (typeof field === 'bigint') return Buffer.from(field.toString(16).padStart(16, '0'), 'hex');
  if (typeof field === 'string') return encode(Buffer.from(field));
  if ('raw' in field) return field.raw;
  return Buffer.concat([encode(field.length), field, Buffer.alloc(-field.length & 3)]);
}

export function fragment(bytes: Buffer, isLast = true): Buffer {
  return Buffer.concat([encode(bytes.length + (isLast ? 2 ** 31 : 0)), bytes]);
}

export const user = (uid: number, gid = uid, groups: number[] = [], stamp = 0): Field => [
  1,
  encode([stamp, 'client', uid, gid, groups.length, groups]),
];

let nextXid = randomInt(2 ** 31);

export function message(program: number, procedure: number, args: Field, credential = user(0), xid = nextXid++) {
  return encode([xid, 0, 2, program, 3, procedure, credential, 0, 0, args]);
}

export class Fields {
  constructor(public rest: Buffer) {}

  bytes(length: number): Buffer {
    const padded = length + (-length & 3);
    if (padded > this.rest.length) throw new Error('The reply ends too soon.');
    const bytes = this.rest.subarray(0, length);
    this.rest = this.rest.subarray(padded);
    return bytes;
  }

  word = () => this.bytes(4).readUInt32BE();
  long = () => this.bytes(8).readBigUInt64BE();
  opaque = () => this.bytes(this.word());
  optional = <Value>(read: () => Value) => (this.word() === 1 ? read() : undefined);

  list<Value>(read: () => Value): Value[] {
    const values = [];
    while (this.word() === 1) values.push(read());
    return values;
  }

  /** All that is left. */
  words = () => Array.from({ length: this.rest.length / 4 }, this.word);
}

/** The results in a reply, which must be one of success. */
export function resultsOf(reply: Fields): Fields {
  const header = reply.bytes(20);
  if (!header.equals(encode([1, 0, 0, 0, 0]))) throw new Error(`The call was refused: ${header.toString('hex')}`);
  return reply;
}

export class RpcClient {
  readonly closed: Promise<void>;
  readonly #waiting: { xid: number; resolve(reply: Fields): void; reject(error: Error): void }[] = [];
  #received = Buffer.alloc(0);

  private constructor(readonly socket: Socket) {
    socket.on('data', (chunk) => this.#receive(chunk)).on('error', () => undefined);
    this.closed = new Promise((resolve) => socket.on('close', () => resolve()));
    void this.closed.then(() => this.#waiting.forEach(({ reject }) => reject(new Error('The connection closed.'))));
    onTestFinished(() => void socket.destroy());
  }

  static async connect(port: number): Promise<RpcClient> {
    const socket = connect({ host: '127.0.0.1', port, noDelay: true });
    await once(socket, 'connect');
    return new RpcClient(socket);
  }

  /** Gives the reply to `call`, from after its transaction ID. */
  send(call: Buffer, framed = fragment(call)): Promise<Fields> {
    if (this.socket.destroyed) return Promise.reject(new Error('The connection closed.'));
    this.socket.write(framed);
    return new Promise((resolve, reject) => this.#waiting.push({ xid: call.readUInt32BE(), resolve, reject }));
  }

  #receive(chunk: Buffer): void {
    this.#received = Buffer.concat([this.#received, chunk]);
    while (this.#received.length >= 4) {
      const end = 4 + this.#received.readUInt32BE() - 2 ** 31;
      if (this.#received.length < end) return;
      const reply = new Fields(this.#received.subarray(4, end));
      this.#received = this.#received.subarray(end);
      const xid = reply.word();
      const index = this.#waiting.findIndex((call) => call.xid === xid);
      if (index >= 0) this.#waiting.splice(index, 1)[0].resolve(reply);
    }
  }
}
