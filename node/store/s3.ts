import { subtle } from 'node:crypto';
import {
  DeleteObjectCommand,
  GetObjectCommand,
  ListObjectsV2Command,
  PutObjectCommand,
  S3Client,
  S3ServiceException,
} from '@aws-sdk/client-s3';
import { z } from 'zod';
import { type Attempt, type Backend, httpRefusal, rangeHeader, Refusal, slice } from './backend.ts';
import type { ByteRange, Listed } from './store.ts';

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

function hasHeaders(request: unknown): request is { headers: object } {
  return typeof request === 'object' && request !== null && 'headers' in request;
}

class S3Backend implements Backend {
  constructor(
    private readonly client: S3Client,
    private readonly bucket: string,
  ) {}

  async put(name: string, bytes: Buffer, abortSignal: AbortSignal): Promise<void> {
    // The signature covers this hash, which the SDK would work out on the event loop.
    const hash = Buffer.from(await subtle.digest('SHA-256', bytes)).toString('hex');
    const command = new PutObjectCommand({ Bucket: this.bucket, Key: name, Body: bytes });
    command.middlewareStack.add(
      (next) => (call) => {
        if (hasHeaders(call.request)) Object.assign(call.request.headers, { 'x-amz-content-sha256': hash });
        return next(call);
      },
      { step: 'build' },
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

  async *list(prefix: string, attempt: Attempt): AsyncIterable<Listed> {
    for (let token: string | undefined; ;) {
      const input = { Bucket: this.bucket, Prefix: prefix, ContinuationToken: token };
      const page = await attempt(async (abortSignal) => {
        const answer = await this.client.send(new ListObjectsV2Command(input), { abortSignal }).catch(explain);
        // A listing that is taken for whole, and is not, would hide keys and manifests.
        if (answer.IsTruncated === false || answer.NextContinuationToken) return answer;
        throw new Refusal('invalid', 'does not answer ListObjectsV2 as S3 does. Check store.endpoint.');
      });
      for (const { Key = '', Size = 0 } of page.Contents ?? []) yield { name: Key, sizeBytes: Size };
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
