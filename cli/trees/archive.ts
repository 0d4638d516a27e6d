import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { createGunzip } from 'node:zlib';
import { extract, type Header } from 'tar-stream';
import * as z from 'zod';
import { CloudfsError, messageOf } from '../../node/api/errors.ts';
import { type Member, showPath } from '../../node/api/tree-batch.ts';
import { note } from '../output.ts';
import { dataOf, type Item, timeFrom } from './items.ts';

const RECORD_BYTES = 512;
const GZIP_MAGIC = '1f8b';
const OTHER_MAGICS = { xz: 'fd377a585a00', zstd: '28b52ffd', bzip2: '425a68' };

/** tar-stream's types leave out that a header may lack these. */
type TarHeader = Omit<Header, 'type' | 'linkname'> & { type: Header['type'] | null; linkname: string | null };
type Pax = Record<string, string | undefined>;
const paxSchema = z.record(z.string(), z.string()).catch({});

function unusable(header: TarHeader, problem: string): CloudfsError {
  return new CloudfsError('invalid', `The archive's member ${showPath(header.name)} ${problem}`);
}

/** tar-stream reads the names of pax headers as UTF-8, and the others as it is told. */
function bytesOf(header: TarHeader, paxName: string | undefined, plainName: string | null): string {
  if (!paxName) return plainName ?? '';
  if (!paxName.includes('\ufffd')) return Buffer.from(paxName).toString('latin1');
  throw unusable(header, 'has a pax name that is not UTF-8. Make the archive with tar --format=gnu.');
}

function timeOf(header: TarHeader, paxTime: string | undefined): ReturnType<typeof timeFrom> {
  const [, sign, whole, fraction = ''] = /^(-?)(\d+)(?:\.(\d*))?$/.exec(paxTime ?? `${+header.mtime / 1000}`) ?? [];
  if (whole === undefined) throw unusable(header, 'has a time that is not valid.');
  return timeFrom(BigInt(`${sign}${whole}${fraction.padEnd(9, '0').slice(0, 9)}`));
}

function memberOf(header: TarHeader, pax: Pax): Member {
  const { type, size, devmajor: major, devminor: minor } = header;
  const path = bytesOf(header, pax.path, header.name);
  const target = bytesOf(header, pax.linkpath, header.linkname);
  const [uid, gid] = [Number(pax.uid ?? header.uid), Number(pax.gid ?? header.gid)];
  const numbers = [uid, gid, header.mode, size, ...(type?.endsWith('-device') ? [major, minor] : [])];
  if (!numbers.every((number) => Number.isSafeInteger(number) && number >= 0)) {
    throw unusable(header, 'has a number that is not valid.');
  }
  const [accessTime, modifyTime] = [timeOf(header, pax.atime ?? pax.mtime), timeOf(header, pax.mtime)];
  const file = { path, mode: header.mode & 0o7777, uid, gid, accessTime, modifyTime };
  switch (Object.keys(pax).some((key) => key.startsWith('GNU.sparse.')) ? null : type) {
    case 'file':
    case 'contiguous-file':
      return { ...file, type: 'file', size };
    case 'directory':
      return { ...file, type: 'directory' };
    case 'fifo':
      return { ...file, type: 'fifo' };
    case 'symlink':
      return { ...file, type: 'symlink', target };
    case 'link':
      return { type: 'link', path, target };
    case 'block-device':
      return { ...file, type: 'block', major, minor };
    case 'character-device':
      return { ...file, type: 'character', major, minor };
    case null:
      throw unusable(
        header,
        'is sparse, or of an unknown type. Make the archive without --sparse, or name a directory.',
      );
  }
}

/** The bytes of the tar itself, which may come gzipped. */
async function* uncompressed(input: AsyncIterable<Buffer>): AsyncIterable<Buffer> {
  const rest = input[Symbol.asyncIterator]();
  let start = Buffer.alloc(0);
  for (let next; start.length < RECORD_BYTES && !(next = await rest.next()).done;) {
    start = Buffer.concat([start, next.value]);
  }
  async function* whole(): AsyncIterable<Buffer> {
    yield start;
    yield* { [Symbol.asyncIterator]: () => rest };
  }
  const magic = start.toString('latin1', 257, 262) === 'ustar' ? '' : start.toString('hex', 0, 8);
  const [tool] = Object.entries(OTHER_MAGICS).find(([, bytes]) => magic.startsWith(bytes)) ?? [];
  if (tool)
    throw new CloudfsError(
      'invalid',
      `The archive is compressed. Pipe it in: ${tool} -dc FILE | cloudfs newfs --from -`,
    );
  yield* magic.startsWith(GZIP_MAGIC) ? Readable.from(whole()).compose(createGunzip()) : whole();
}

async function* buffersOf(chunks: AsyncIterable<unknown>): AsyncIterable<Buffer> {
  for await (const chunk of chunks) if (Buffer.isBuffer(chunk)) yield chunk;
}

/** The members of a tar archive, in its order. */
export async function* itemsOfArchive(input: AsyncIterable<Buffer>): AsyncIterable<Item> {
  const options = { filenameEncoding: 'latin1', highWaterMark: 2 ** 20 };
  const entries = extract(options);
  let readBytes = 0;
  let end = 0;
  let hasDropped = false;
  async function* counted(): AsyncIterable<Buffer> {
    for await (const chunk of uncompressed(input)) {
      readBytes += chunk.length;
      yield chunk;
    }
  }
  // Its failure destroys `entries`, and so comes out of the loop.
  pipeline(counted(), entries).catch(() => undefined);
  try {
    for await (const entry of entries) {
      const pax = paxSchema.parse(entry.header.pax);
      const member = memberOf(entry.header, pax);
      hasDropped ||= Object.keys(pax).some((key) => /^(SCHILY|LIBARCHIVE)\.(xattr|acl)\./.test(key));
      end = entry.offset + RECORD_BYTES + (member.type === 'file' ? member.size : 0);
      yield { member };
      if (member.type === 'file') yield* dataOf(member.path, buffersOf(entry));
      else entry.resume();
    }
  } catch (error) {
    if (error instanceof CloudfsError) throw error;
    throw new CloudfsError('invalid', `The input is not a whole tar archive (${messageOf(error).split('.')[0]}).`);
  }
  // A pipe that broke between two members lacks nothing but the closing records.
  if (readBytes < end + 2 * RECORD_BYTES) {
    throw new CloudfsError(
      'invalid',
      `The archive is ${readBytes === 0 ? 'empty' : 'cut short'}. Check where it came from.`,
    );
  }
  if (hasDropped) note('The archive has extended attributes or ACLs, which a file volume does not keep.');
}
