import { expect } from 'vitest';
import { type Field, type Fields, message, MOUNT, NFS, resultsOf, RpcClient, user } from './rpc-client.ts';

const NAMES =
  'NULL GETATTR SETATTR LOOKUP ACCESS READLINK READ WRITE CREATE MKDIR SYMLINK MKNOD REMOVE RMDIR RENAME LINK ' +
  'READDIR READDIRPLUS FSSTAT FSINFO PATHCONF COMMIT';
export const PROCEDURES = NAMES.split(' ');

// prettier-ignore
const STATUSES: Record<number, string> = {
  0: 'OK', 1: 'PERM', 2: 'NOENT', 5: 'IO', 13: 'ACCES', 17: 'EXIST', 18: 'XDEV', 20: 'NOTDIR', 21: 'ISDIR', 22: 'INVAL',
  27: 'FBIG', 28: 'NOSPC', 30: 'ROFS', 63: 'NAMETOOLONG', 66: 'NOTEMPTY', 70: 'STALE', 10001: 'BADHANDLE',
  10002: 'NOT_SYNC', 10003: 'BAD_COOKIE', 10005: 'TOOSMALL', 10006: 'SERVERFAULT', 10007: 'BADTYPE', 10008: 'JUKEBOX',
};

const UNSTABLE = 0;
export const FILE_SYNC = 2;

/** sattr3 */
export function changes({ mode, uid, size }: { mode?: number; uid?: number; size?: bigint } = {}): Field {
  const optional = (value: Field | undefined) => (value === undefined ? 0 : [1, value]);
  return [optional(mode), optional(uid), 0, optional(size), 0, 0];
}

export function request(procedure: string, args: Field, credential?: Field, xid?: number): Buffer {
  return message(NFS, PROCEDURES.indexOf(procedure), args, credential, xid);
}

function attributesIn({ word, long }: Fields) {
  const [type, mode, links, uid, gid] = [word(), word(), word(), word(), word()];
  const [size, used, device, fsid, id] = [long(), long(), long(), long(), long()];
  return { type, mode, links, uid, gid, size, used, device, fsid, id, atime: long(), mtime: long(), ctime: long() };
}

const postOp = (reply: Fields) => reply.optional(() => attributesIn(reply));

function change(reply: Fields) {
  const before = reply.optional(() => ({ size: reply.long(), mtime: reply.long(), ctime: reply.long() }));
  return { before, after: postOp(reply) };
}

/** Its methods reject with the name of a status that is not OK, and check that they have read the whole reply. */
export class NfsClient {
  constructor(
    readonly rpc: RpcClient,
    readonly credential = user(0),
  ) {}

  static async connect({ nfsPort }: { nfsPort: number }): Promise<NfsClient> {
    return new NfsClient(await RpcClient.connect(nfsPort));
  }

  as(credential: Field): NfsClient {
    return new NfsClient(this.rpc, credential);
  }

  async send(call: Buffer) {
    const reply = resultsOf(await this.rpc.send(call));
    return { status: STATUSES[reply.word()], reply };
  }

  async status(procedure: string, ...args: Field[]): Promise<string> {
    return (await this.send(request(procedure, args, this.credential))).status;
  }

  call<Result>(procedure: string, args: Field, read: (reply: Fields) => Result): Promise<Result> {
    return this.#parse(request(procedure, args, this.credential), read);
  }

  mount(path: string): Promise<Buffer> {
    return this.#parse(message(MOUNT, 1, path, this.credential), (reply) => {
      const handle = reply.opaque();
      expect(reply.words(), 'one flavor, AUTH_SYS').toEqual([1, 1]);
      return handle;
    });
  }

  attributes(file: Buffer) {
    return this.call('GETATTR', file, attributesIn);
  }

  lookup(directory: Buffer, name: string): Promise<Buffer> {
    return this.call(
      'LOOKUP',
      [directory, name],
      (reply) => [reply.opaque(), postOp(reply), postOp(reply)][0] as Buffer,
    );
  }

  access(file: Buffer): Promise<number> {
    return this.call('ACCESS', [file, 0x3f], (reply) => (postOp(reply), reply.word()));
  }

  /** CREATE, MKDIR, SYMLINK or MKNOD. */
  make(procedure: string, directory: Buffer, name: string, ...args: Field[]): Promise<Buffer> {
    return this.call(procedure, [directory, name, args], (reply) => {
      const handle = reply.optional(reply.opaque)!;
      expect([postOp(reply)?.links, change(reply).after?.type]).toEqual([procedure === 'MKDIR' ? 2 : 1, 2]);
      return handle;
    });
  }

  create(directory: Buffer, name: string, mode = 0o644): Promise<Buffer> {
    return this.make('CREATE', directory, name, 1, changes({ mode }));
  }

  write(file: Buffer, offset: bigint, data: Buffer | string, stability = UNSTABLE) {
    return this.call('WRITE', [file, offset, Buffer.byteLength(data), stability, data], (reply) => ({
      ...change(reply),
      count: reply.word(),
      stability: reply.word(),
      verifier: reply.long(),
    }));
  }

  commit(file: Buffer): Promise<bigint> {
    return this.call('COMMIT', [file, 0n, 0], (reply) => (change(reply), reply.long()));
  }

  read(file: Buffer, offset = 0n, count = 2 ** 20) {
    return this.call('READ', [file, offset, count], (reply) => {
      postOp(reply);
      return { count: reply.word(), isAtEnd: reply.word() === 1, data: reply.opaque() };
    });
  }

  async text(file: Buffer): Promise<string> {
    return String((await this.read(file)).data);
  }

  /** With `entryBytes`, READDIRPLUS. */
  list(directory: Buffer, cookie: bigint, maxBytes: number, entryBytes?: number) {
    const isPlus = entryBytes !== undefined;
    const args = [directory, cookie, 0n, isPlus ? entryBytes : [], maxBytes];
    return this.call(isPlus ? 'READDIRPLUS' : 'READDIR', args, (reply) => {
      expect(reply.rest.length).toBeLessThanOrEqual(maxBytes);
      postOp(reply);
      reply.long();
      const entries = reply.list(() => ({
        id: reply.long(),
        name: String(reply.opaque()),
        cookie: reply.long(),
        attributes: isPlus ? postOp(reply) : undefined,
        handle: isPlus ? reply.optional(reply.opaque) : undefined,
      }));
      return { entries, isAtEnd: reply.word() === 1 };
    });
  }

  async #parse<Result>(call: Buffer, read: (reply: Fields) => Result): Promise<Result> {
    const { status, reply } = await this.send(call);
    if (status !== 'OK') throw new Error(status);
    const result = read(reply);
    expect(reply.rest.length).toBe(0);
    return result;
  }
}
