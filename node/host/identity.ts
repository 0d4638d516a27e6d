import { createHash, randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import { chmod, mkdir, readdir, stat } from 'node:fs/promises';
import { hostname } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import * as z from 'zod';
import { givenKey, readKeyFile, type ClusterKey, type KeySource } from './cluster-key.ts';
import { CloudfsError, codeOf, messageOf } from '../api/errors.ts';
import { BASE_FORMAT, FORMAT } from '../api/format.ts';
import { hostIdSchema, type HostId, type Token } from '../api/ids.ts';
import { LOCK_FILES } from './lock.ts';
import { fromJson } from '../api/json.ts';
import { createOnce, readIfPresent, syncDirectory, UNFINISHED_SUFFIX } from './small-file.ts';

export const HOST_FILE = 'host.json';
const KEY_FILE = 'key';

/** What may lie in a directory that has no host file yet. */
const HARMLESS = new Set([KEY_FILE, ...Object.values(LOCK_FILES), 'lost+found']);

const formatSchema = z.object({ format: z.number().int().positive() });
const hostFileSchema = formatSchema.extend({ host: hostIdSchema });

export interface Identity {
  directory: string;
  host: HostId;
  /** The same for both processes and across their restarts, but different in a copy of the directory. */
  instance: Token;
  key: ClusterKey;
  /** The file that the key is from, unless it was given as text. */
  keyFile: string | undefined;
}

export interface IdentityOptions extends KeySource {
  directory: string;
  /** The ID for a new directory, which an existing one must have. */
  host?: HostId | undefined;
  /** The host that the directory held before this process was started again, unasked. */
  formerHost?: HostId | undefined;
  /** A host that joins others cannot make up a key of its own. */
  joining: boolean;
}

/** The version of the data directory as a whole, from the text of its host file. */
export function formatIn(text: string): number | undefined {
  return formatSchema.safeParse(fromJson(text)).data?.format;
}

/** The ID in a data directory, or undefined if it is none. Changes nothing. */
export async function readHostId(directory: string): Promise<HostId | undefined> {
  const path = join(directory, HOST_FILE);
  const text = await readIfPresent(path);
  if (text === undefined) return undefined;
  const format = formatIn(text) ?? FORMAT;
  if (format > FORMAT) {
    throw new CloudfsError(
      'newer-format',
      `${directory} has format version ${format}, and this CloudFS reads up to ${FORMAT}. Upgrade CloudFS.`,
    );
  }
  const host = hostFileSchema.safeParse(fromJson(text)).data?.host;
  if (host) return host;
  // The newest format, since a lower one could let an earlier release at layouts that it cannot read.
  throw new CloudfsError(
    'damaged',
    `${path} is damaged. Write {"format":${FORMAT},"host":"ID"} into it, with this host's ID from \`cloudfs hosts --json\`.`,
  );
}

async function makeDirectory(directory: string): Promise<void> {
  const first = await mkdir(directory, { recursive: true, mode: 0o700 });
  // One that was made beforehand may be open to others. If it is another user's, as a volume may be, it stays so.
  if (first === undefined) return chmod(directory, 0o700).catch(() => undefined);
  for (let made = directory; made !== dirname(first); made = dirname(made)) await syncDirectory(dirname(made));
}

function keyNeeded(reason: string): CloudfsError {
  return new CloudfsError(
    'invalid',
    `${reason}. Set CLOUDFS_KEY or pass --key-file. A first host that was given no key keeps the one it made in the file "${KEY_FILE}" of its data directory.`,
  );
}

/** The host file comes last, so whoever finds it finds the rest too. */
async function create(directory: string, options: IdentityOptions, hasKey: boolean): Promise<HostId> {
  const names = existsSync(directory) ? await readdir(directory) : [];
  const foreign = names.find((name) => !HARMLESS.has(name) && !name.endsWith(UNFINISHED_SUFFIX));
  if (foreign === undefined) {
    const needsKey = !hasKey && !names.includes(KEY_FILE);
    if (needsKey && options.joining) throw keyNeeded('A host needs the cluster key to join');
    await makeDirectory(directory);
    if (needsKey) await createOnce(join(directory, KEY_FILE), `${randomBytes(32).toString('base64url')}\n`);
    // Made now, so that locking needs no room later.
    for (const name of Object.values(LOCK_FILES)) await createOnce(join(directory, name), '');
    const host = options.host ?? randomBytes(20).toString('hex');
    await createOnce(join(directory, HOST_FILE), `${JSON.stringify({ format: BASE_FORMAT, host })}\n`);
  }
  // The host's other process may have got there first, and even filled the directory.
  const host = await readHostId(directory);
  if (host) return host;
  throw new CloudfsError(
    'invalid',
    `${directory} is not a CloudFS data directory: it holds ${JSON.stringify(foreign)} and no ${HOST_FILE}. Give --data an empty or new directory.`,
  );
}

async function instanceOf(directory: string): Promise<Token> {
  const { dev, ino } = await stat(join(directory, HOST_FILE), { bigint: true });
  // A clone of a whole machine keeps the device and inode numbers.
  const machine = (await readIfPresent('/proc/sys/kernel/random/boot_id')) ?? hostname();
  return createHash('sha256').update(`${machine} ${dev} ${ino}`).digest('hex').slice(0, 16);
}

async function open(directory: string, options: IdentityOptions): Promise<Identity> {
  const given = await givenKey(options);
  const found = await readHostId(directory);
  if (options.formerHost !== undefined && found !== options.formerHost) {
    throw new CloudfsError(
      'failed',
      `${directory} no longer holds host ${options.formerHost}. Mount its drive again. To start a new host in its place, stop this one and then start it.`,
    );
  }
  const host = found ?? (await create(directory, options, given !== undefined));
  if (options.host !== undefined && options.host !== host) {
    throw new CloudfsError(
      'conflict',
      `${directory} belongs to host ${host}, not ${options.host}. Leave the ID out, or choose another --data.`,
    );
  }
  const keyPath = join(directory, KEY_FILE);
  if (!given && !existsSync(keyPath))
    throw keyNeeded(`${directory} was set up with a cluster key that it does not store`);
  const key = given ?? (await readKeyFile(keyPath));
  const keyFile = given ? options.keyFile && resolve(options.keyFile) : keyPath;
  return { directory, host, instance: await instanceOf(directory), key, keyFile };
}

/** Makes the data directory if it is new, and otherwise writes nothing. Both processes may call it at once. */
export async function openIdentity(options: IdentityOptions): Promise<Identity> {
  const directory = resolve(options.directory);
  try {
    return await open(directory, options);
  } catch (error) {
    if (error instanceof CloudfsError) throw error;
    throw new CloudfsError(
      codeOf(error) === 'ENOSPC' ? 'no-space' : 'failed',
      `Cannot use ${directory} as the data directory: ${messageOf(error)}. Mend that, or choose another --data.`,
      { cause: error },
    );
  }
}
