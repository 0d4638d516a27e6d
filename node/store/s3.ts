import { createHash } from 'node:crypto';
import { Readable } from 'node:stream';
import {
  DeleteObjectCommand,
  GetObjectCommand,
  ListObjectsV2Command,
  PutObjectCommand,
  S3Client,
  S3ServiceException,
} from '@aws-sdk/client-s3';
import * as z from 'zod';
import { isLoopback } from '../api/address.ts';
import { type Attempt, type Backend, httpRefusal, rangeHeader, Refusal, slice } from './backend.ts';
import type { Body, ByteRange } from './store.ts';

/** An answer that is not XML, as from a proxy, gives a plain Error with these fields. */
const answerSchema = z.object({
  name: z.string(),
  $metadata: z.object({ httpStatusCode: z.number().min(300) }),
  $response: z.object({ headers: z.record(z.string(), z.unknown()) }).optional(),
});

function explain(error: unknown): never {
  if (error instanceof Error && error.name === 'CredentialsProviderError') {
    throw new Refusal('denied', 'needs credentials. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE.');
  }
  const answer = answerSchema.safeParse(error).data;
  if (!answer) throw error;
  if (answer.name === 'NoSuchBucket') throw new Refusal('invalid', 'names no bucket that exists. Make the bucket.');
  throw httpRefusal(answer.$metadata.httpStatusCode, answer.name, answer.$response?.headers['retry-after']);
}

function isNamed(error: unknown, name: string): boolean {
  return error instanceof S3ServiceException && error.name === name;
}

interface Request {
  protocol: string;
  hostname: string;
  headers: Record<string, string>;
  body?: unknown;
}

function isRequest(request: unknown): request is Request {
  return typeof request === 'object' && request !== null && 'headers' in request;
}

/**
 * The server checks this hash. Without it, bytes that changed on the way would be found only after the replicas had
 * evicted theirs. TLS and loopback change none, and hashing costs more than sealing.
 */
async function payloadHash({ protocol, hostname }: Request, body: Body): Promise<string> {
  if (protocol === 'https:' || isLoopback(hostname)) return 'UNSIGNED-PAYLOAD';
  const hash = createHash('sha256');
  for await (const piece of Buffer.isBuffer(body) ? [body] : body) hash.update(piece);
  return hash.digest('hex');
}

class S3Backend implements Backend {
  constructor(
    private readonly client: S3Client,
    private readonly bucket: string,
  ) {}

  async put(name: string, body: Body, abortSignal: AbortSignal): Promise<void> {
    const command = new PutObjectCommand({ Bucket: this.bucket, Key: name, ContentLength: body.length });
    command.middlewareStack.add(
      (next) => async (call) => {
        const { request } = call;
        if (isRequest(request)) request.headers['x-amz-content-sha256'] = await payloadHash(request, body);
        return next(call);
      },
      { step: 'build' },
    );
    // At the last step, since the SDK repeats those before it for a bucket in another region, and a stream serves once.
    command.middlewareStack.add(
      (next) => (call) => {
        const stream = Readable.from(body, { objectMode: false });
        if (isRequest(call.request)) call.request.body = stream;
        const broken = new Promise<never>((_, reject) => stream.on('error', reject));
        return Promise.race([next(call), broken]).finally(() => stream.destroy());
      },
      { step: 'deserialize', priority: 'low' },
    );
    await this.client.send(command, { abortSignal }).catch(explain);
  }

  async get(name: string, range: ByteRange | undefined, abortSignal: AbortSignal): Promise<Buffer | undefined> {
    try {
      const command = new GetObjectCommand({ Bucket: this.bucket, Key: name, Range: range && rangeHeader(range) });
      const { Body, ContentRange } = await this.client.send(command, { abortSignal });
      const body = (await Body?.transformToByteArray()) ?? new Uint8Array();
      const bytes = Buffer.from(body.buffer, body.byteOffset, body.length);
      return ContentRange === undefined ? slice(bytes, range) : bytes;
    } catch (error) {
      if (isNamed(error, 'NoSuchKey')) return undefined;
      return isNamed(error, 'InvalidRange') ? Buffer.alloc(0) : explain(error);
    }
  }

  async *list(prefix: string, attempt: Attempt): AsyncIterable<string> {
    for (let token: string | undefined; ;) {
      const input = { Bucket: this.bucket, Prefix: prefix, ContinuationToken: token };
      const page = await attempt(async (abortSignal) => {
        const answer = await this.client.send(new ListObjectsV2Command(input), { abortSignal }).catch(explain);
        // A listing that is taken for whole, and is not, would hide keys and manifests.
        if (answer.IsTruncated === false || answer.NextContinuationToken) return answer;
        throw new Refusal('invalid', 'does not answer ListObjectsV2 as S3 does. Check store.endpoint.');
      });
      for (const { Key = '' } of page.Contents ?? []) yield Key;
      if (page.IsTruncated === false) return;
      token = page.NextContinuationToken;
    }
  }

  async delete(name: string, abortSignal: AbortSignal): Promise<void> {
    try {
      await this.client.send(new DeleteObjectCommand({ Bucket: this.bucket, Key: name }), { abortSignal });
    } catch (error) {
      if (!isNamed(error, 'NoSuchKey')) explain(error);
    }
  }

  close(): Promise<void> {
    this.client.destroy();
    return Promise.resolve();
  }
}

/** Asks only what every S3-compatible store can do. */
export async function openS3(bucket: string, endpoint: string | undefined): Promise<Backend> {
  const { env } = process;
  // The warning is for whoever upgrades the SDK, and is no line of JSON in a host's log.
  env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= 'true';
  const region = await new S3Client().config.region().catch(() => 'us-east-1');
  const client = new S3Client({
    region,
    followRegionRedirects: true,
    endpoint,
    forcePathStyle: Boolean(endpoint ?? env.AWS_ENDPOINT_URL_S3 ?? env.AWS_ENDPOINT_URL),
    requestChecksumCalculation: 'WHEN_REQUIRED',
    responseChecksumValidation: 'WHEN_REQUIRED',
    expectContinueHeader: false,
    maxAttempts: 1,
  });
  return new S3Backend(client, bucket);
}
