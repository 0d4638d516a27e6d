import { BlobServiceClient, type ContainerClient, RestError, StorageSharedKeyCredential } from '@azure/storage-blob';
import { type Attempt, type Backend, httpRefusal, Refusal } from './backend.ts';
import { type Body, type ByteRange, wholeOf } from './store.ts';

const OPTIONS = { retryOptions: { maxTries: 1 } };

function reasonOf(error: unknown): string | undefined {
  return error instanceof RestError ? (error.response?.headers.get('x-ms-error-code') ?? error.code) : undefined;
}

function explain(error: unknown): never {
  if (reasonOf(error) === 'ContainerNotFound') {
    throw new Refusal('invalid', 'names no container that exists. Make the container.');
  }
  if (!(error instanceof RestError) || error.statusCode === undefined) throw error;
  throw httpRefusal(error.statusCode, reasonOf(error), error.response?.headers.get('retry-after'));
}

class AzureBackend implements Backend {
  constructor(private readonly container: ContainerClient) {}

  async put(name: string, body: Body, abortSignal: AbortSignal): Promise<void> {
    const bytes = await wholeOf(body);
    await this.container.getBlockBlobClient(name).upload(bytes, bytes.length, { abortSignal }).catch(explain);
  }

  async get(name: string, range: ByteRange | undefined, abortSignal: AbortSignal): Promise<Buffer | undefined> {
    try {
      const options = { abortSignal, maxRetryRequests: 0 };
      const answer = await this.container.getBlobClient(name).download(range?.offset, range?.length, options);
      const pieces = [];
      for await (const piece of answer.readableStreamBody ?? []) if (typeof piece !== 'string') pieces.push(piece);
      return Buffer.concat(pieces);
    } catch (error) {
      if (reasonOf(error) === 'BlobNotFound') return undefined;
      return error instanceof RestError && error.statusCode === 416 ? Buffer.alloc(0) : explain(error);
    }
  }

  async *list(prefix: string, attempt: Attempt): AsyncIterable<string> {
    let continuationToken: string | undefined;
    do {
      const page = await attempt(async (abortSignal) => {
        const pages = this.container.listBlobsFlat({ prefix, abortSignal, includeMetadata: true });
        const next = await pages.byPage({ continuationToken, maxPageSize: 1000 }).next().catch(explain);
        return next.done ? undefined : next.value;
      });
      for (const { name, metadata } of page?.segment.blobItems ?? []) {
        // An account with a hierarchical namespace lists its directories too.
        if (metadata?.hdi_isfolder !== 'true') yield name;
      }
      continuationToken = page?.continuationToken;
    } while (continuationToken);
  }

  async delete(name: string, abortSignal: AbortSignal): Promise<void> {
    await this.container.getBlobClient(name).deleteIfExists({ abortSignal }).catch(explain);
  }

  close(): Promise<void> {
    return Promise.resolve();
  }
}

/** From the variables that Azure's own command line reads. */
function serviceOf(endpoint: string | undefined): BlobServiceClient | undefined {
  const { AZURE_STORAGE_CONNECTION_STRING: connection, AZURE_STORAGE_ACCOUNT: account } = process.env;
  const { AZURE_STORAGE_KEY: key, AZURE_STORAGE_SAS_TOKEN: token } = process.env;
  if (connection) return BlobServiceClient.fromConnectionString(connection, OPTIONS);
  if (!account) return undefined;
  const url = endpoint ?? `https://${account}.blob.core.windows.net`;
  if (key) return new BlobServiceClient(url, new StorageSharedKeyCredential(account, key), OPTIONS);
  return token ? new BlobServiceClient(`${url}?${token.replace(/^\?/, '')}`, undefined, OPTIONS) : undefined;
}

export function openAzure(container: string, endpoint: string | undefined): Backend {
  try {
    const service = serviceOf(endpoint);
    if (service) return new AzureBackend(service.getContainerClient(container));
  } catch {
    // The SDK's message may quote the connection string.
  }
  throw new Refusal(
    'denied',
    'needs credentials. Set a valid AZURE_STORAGE_CONNECTION_STRING, or AZURE_STORAGE_ACCOUNT with AZURE_STORAGE_KEY or AZURE_STORAGE_SAS_TOKEN.',
  );
}
