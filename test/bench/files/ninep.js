import { Buffer } from 'node:buffer';
import { readSync, writevSync } from 'node:fs';
import koffi from 'koffi';

const Type = { lopen: 12, lcreate: 14, getattr: 24, fsync: 50, version: 100, attach: 104 };
Object.assign(Type, { walk: 110, read: 116, write: 118, clunk: 120 });
const [ERROR_REPLY, ENOENT, NONE] = [7, 2, 0xffff_ffff];
const [ROOT, FILE, NAME] = [0, 1, 2];

/** Node's own sockets never block, and its event loop would cost as much as the server does. */
function connectBlocking(port) {
  const libc = koffi.load('libc.so.6');
  const [AF_INET, SOCK_STREAM, IPPROTO_TCP, TCP_NODELAY] = [2, 1, 6, 1];
  const socket = libc.func('int socket(int, int, int)')(AF_INET, SOCK_STREAM, 0);
  libc.func('int setsockopt(int, int, int, void *, int)')(socket, IPPROTO_TCP, TCP_NODELAY, Int32Array.of(1), 4);
  const address = Buffer.alloc(16);
  address.set([AF_INET, 0, port >> 8, port & 0xff, 127, 0, 0, 1]);
  if (libc.func('int connect(int, void *, int)')(socket, address, 16) !== 0) throw new Error('Cannot connect.');
  return socket;
}

/** Sends what Linux's client sends when it has no cache: one request at a time, and eight to make a file. */
export function mount(port, volume, wantedMessageBytes) {
  const socket = connectBlocking(port);
  const request = Buffer.alloc(1024);
  const reply = Buffer.alloc(2 ** 21);

  /** A number is four bytes, a bigint eight, and an array holds the names of a walk. */
  function put(at, field) {
    if (typeof field === 'number') return request.writeUInt32LE(field, at);
    if (typeof field === 'bigint') return request.writeBigUInt64LE(field, at);
    const next = request.writeUInt16LE(field.length, at);
    return Array.isArray(field) ? field.reduce(put, next) : next + request.write(field, next);
  }

  function call(type, fields, { payload = Buffer.alloc(0), errno = 0 } = {}) {
    const length = fields.reduce(put, 7);
    request.writeUInt32LE(length + payload.length);
    request[4] = type;
    request.writeUInt16LE(type === Type.version ? 0xffff : 1, 5);
    writevSync(socket, [request.subarray(0, length), payload]);
    for (let have = 0; have < 4 || have < reply.readUInt32LE();) {
      const count = readSync(socket, reply, have, reply.length - have, null);
      if (count === 0) throw new Error('The server hung up.');
      have += count;
    }
    const got = reply[4] === ERROR_REPLY ? reply.readUInt32LE(7) : 0;
    if (got !== errno) throw new Error(`A request of type ${type} gave errno ${got}.`);
    return reply;
  }

  const messageBytes = call(Type.version, [wantedMessageBytes, '9P2000.L']).readUInt32LE(7);
  call(Type.attach, [ROOT, NONE, 'root', volume, 0]);
  let pieceBytes;
  const opened = (answer) => (pieceBytes = answer.readUInt32LE(20) || messageBytes - 24);

  return {
    create(name) {
      call(Type.walk, [ROOT, NAME, [name]], { errno: ENOENT });
      call(Type.walk, [ROOT, FILE, []]);
      opened(call(Type.lcreate, [FILE, name, 0o101, 0o100644, 0]));
      call(Type.walk, [ROOT, NAME, [name]]);
      call(Type.getattr, [NAME, 0x7ffn]);
      call(Type.clunk, [NAME]);
    },
    open(name) {
      call(Type.walk, [ROOT, FILE, [name]]);
      opened(call(Type.lopen, [FILE, 0]));
    },
    write(offset, data) {
      for (let done = 0; done < data.length;) {
        const payload = data.subarray(done, done + pieceBytes);
        done += call(Type.write, [FILE, BigInt(offset + done), payload.length], { payload }).readUInt32LE(7);
      }
    },
    read(offset, data) {
      for (let done = 0; done < data.length;) {
        const wanted = Math.min(pieceBytes, data.length - done);
        const count = call(Type.read, [FILE, BigInt(offset + done), wanted]).readUInt32LE(7);
        if (count === 0) throw new Error('The file is short.');
        done += reply.copy(data, done, 11, 11 + count);
      }
    },
    sync: () => call(Type.fsync, [FILE, 0]),
    close: () => call(Type.clunk, [FILE]),
    messageBytes,
  };
}
