import { constants, createReadStream, openSync } from 'node:fs';
import { stat } from 'node:fs/promises';
import { Socket } from 'node:net';
import { addAbortSignal, Readable } from 'node:stream';
import type { z } from 'zod';
import type { ClusterProcedures } from '../../node/api/cluster-procedures.ts';
import { CloudfsError, messageOf } from '../../node/api/errors.ts';
import type { DiskId } from '../../node/api/ids.ts';
import { encodeBatch, MAX_BATCH_MEMBERS, MAX_PATH_BYTES, type Member, showPath } from '../../node/api/tree-batch.ts';
import { formatSize } from '../../node/api/units.ts';
import type { Connection } from '../connection.ts';
import { sentence, UsageError } from '../errors.ts';
import { counted, hostLabel, note, showProgress } from '../output.ts';
import { stopSignal } from '../signals.ts';
import { itemsOfArchive } from './archive.ts';
import { itemsOfDirectory } from './directory.ts';
import { type Item, timeFrom } from './items.ts';

/** Well inside what a node takes, whatever the last member adds. */
const BATCH_BYTES = 8 * 2 ** 20;
/** JSON takes up to this much for one byte of a path. */
const ESCAPED_BYTES = 6;
const BATCH_TIMEOUT_MS = 120_000;

async function openTree(path: string, signal: AbortSignal): Promise<AsyncIterable<Item>> {
  const archive = (stream: Readable): AsyncIterable<Item> =>
    itemsOfArchive(
      addAbortSignal(
        signal,
        stream.on('error', () => undefined),
      ),
    );
  if (path === '-') {
    if (process.stdin.isTTY) throw new UsageError('Standard input is a terminal. Pipe a tar archive in, or name one.');
    return archive(process.stdin);
  }
  try {
    const status = await stat(path);
    if (status.isDirectory()) return itemsOfDirectory(path, signal);
    const fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
    // A file stream would block in its read of a FIFO, where no signal can stop it.
    return archive(status.isFIFO() ? new Socket({ fd, writable: false }) : createReadStream('', { fd }));
  } catch (error) {
    throw new CloudfsError(
      'not-found',
      `Cannot read the tree: ${messageOf(error)}. Name a directory or a tar archive.`,
    );
  }
}

/** What the root is unless the tree says otherwise. */
function plainRoot(): Member {
  const now = timeFrom(BigInt(Date.now()) * 1_000_000n);
  return { type: 'directory', path: '.', mode: 0o755, uid: 0, gid: 0, accessTime: now, modifyTime: now };
}

async function* batchesOf(items: AsyncIterable<Item>, total: { files: number; bytes: number }): AsyncIterable<Buffer> {
  let [members, pieces, bytes]: [Member[], Buffer[], number] = [[plainRoot()], [], 0];
  for await (const { member, data } of items) {
    const paths = 'target' in member ? [member.path, member.target] : [member.path];
    if (paths.some((path) => path.length > MAX_PATH_BYTES)) {
      throw new CloudfsError('invalid', `${showPath(member.path.slice(0, 100))}... has a path of over 4,096 bytes.`);
    }
    members.push(member);
    if (data) pieces.push(data);
    bytes += (data?.length ?? 0) + paths.join().length * ESCAPED_BYTES;
    total.files += data ? 0 : 1;
    total.bytes += data?.length ?? 0;
    if (bytes < BATCH_BYTES && members.length < MAX_BATCH_MEMBERS) continue;
    yield encodeBatch(members, pieces);
    [members, pieces, bytes] = [[], [], 0];
  }
  yield encodeBatch(members, pieces);
}

/** Sends the batches one at a time, since each builds on the last, and reads the next meanwhile. Says what it sent. */
async function fill(
  connection: Connection,
  disk: DiskId,
  items: AsyncIterable<Item>,
  signal: AbortSignal,
): Promise<string> {
  const { client, address } = connection;
  const total = { files: 0, bytes: 0 };
  const describe = (): string => `${counted(total.files, 'file')}, ${formatSize(total.bytes)}`;
  const send = async (batch: Buffer): Promise<void> => {
    const headers = { 'content-length': `${batch.length}` };
    const request = {
      path: `/files?${disk}`,
      headers,
      body: Readable.from([batch]),
      signal,
      timeoutMs: BATCH_TIMEOUT_MS,
    };
    await (await client.request({ address }, 'node', { method: 'PUT', ...request })).body.dump();
  };
  let sending = Promise.resolve();
  try {
    for await (const batch of batchesOf(items, total)) {
      await sending;
      showProgress(`Importing: ${describe()}`);
      // A failure is reported when the next batch is ready.
      (sending = send(batch)).catch(() => undefined);
    }
  } finally {
    await sending;
  }
  return describe();
}

/** The name comes last, so that even after kill -9 it never stands for half a tree. */
export async function importTree(
  connection: Connection,
  path: string,
  { name, ...nameless }: z.input<ClusterProcedures['newdisk']['input']>,
): Promise<DiskId> {
  const { call } = connection;
  if (name !== undefined && (await call('exports', {})).some((disk) => disk.name === name)) {
    throw new CloudfsError('conflict', `A disk or volume is already named ${name}. Choose another --name.`);
  }
  const signal = stopSignal();
  const items = await openTree(path, signal);
  const { disk, hosts } = await call('newdisk', nameless);
  try {
    const sent = await fill(connection, disk, items, signal);
    if (name !== undefined) await call('rename', { disk, name });
    note(`Imported ${sent} to ${hosts.map(hostLabel).join(', ')}.`);
    return disk;
  } catch (error) {
    const outcome = await call('rm', { disk }).then(
      () => 'No volume was made.',
      () => `An unfinished volume is left. Remove it with \`cloudfs rm ${disk}\`.`,
    );
    throw new CloudfsError('failed', `${sentence(messageOf(signal.aborted ? signal.reason : error))} ${outcome}`);
  }
}
