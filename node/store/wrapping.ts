import { randomBytes } from 'node:crypto';
import { hashRaw } from '@node-rs/argon2';
import pLimit from 'p-limit';
import { damaged, seal, unseal } from '../platform/format.ts';
import { decrypt, encrypt, KEY_BYTES, TAG_BYTES } from './cipher.ts';

/*
 * A wrapped key, inside the envelope of small records, whose checksum tells damage from a wrong password:
 *    0  u32  Argon2id's memory, in KiB
 *    4  u32  Argon2id's passes
 *    8  16   salt
 *   24  48   the key under AES-256-GCM, which authenticates the bytes before it too
 */
const PARAMETER_BYTES = 24;

const MEMORY_KIB = 64 * 1024;
const PASSES = 3;
/** A stored record must not be able to exhaust the host. */
const MAX_MEMORY_KIB = 2 ** 20;
const MAX_PASSES = 16;

const oneAtATime = pLimit(1);

/** The library's default algorithm is Argon2id. Keyboards differ in how they compose accents, hence NFC. */
function stretch(password: string, parameters: Buffer): Promise<Buffer> {
  const [memoryCost, timeCost] = [parameters.readUInt32LE(0), parameters.readUInt32LE(4)];
  if (memoryCost > MAX_MEMORY_KIB || timeCost > MAX_PASSES) throw damaged('A wrapped key asks for too much work.');
  const options = { memoryCost, timeCost, parallelism: 1, salt: parameters.subarray(8), outputLen: KEY_BYTES };
  return oneAtATime(() => hashRaw(password.normalize('NFC'), options));
}

export async function wrapKey(key: Buffer, password: string): Promise<Buffer> {
  const parameters = randomBytes(PARAMETER_BYTES);
  parameters.writeUInt32LE(MEMORY_KIB, 0);
  parameters.writeUInt32LE(PASSES, 4);
  return seal(Buffer.concat([parameters, ...encrypt(await stretch(password, parameters), 0, key, parameters)]));
}

/** Undefined for a wrong password. A damaged record throws, and is called `what` in the message. */
export async function unwrapKey(wrapped: Buffer, password: string, what: string): Promise<Buffer | undefined> {
  const body = unseal(wrapped, what);
  if (body.length !== PARAMETER_BYTES + KEY_BYTES + TAG_BYTES) throw damaged(`${what} is malformed.`);
  const parameters = body.subarray(0, PARAMETER_BYTES);
  return decrypt(await stretch(password, parameters), 0, body.subarray(PARAMETER_BYTES), parameters);
}
