import { randomUUID } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { CreateBucketCommand, paginateListObjectsV2, S3Client } from '@aws-sdk/client-s3';
import { inject, onTestFinished, type TestContext } from 'vitest';
import { needs } from './needs.ts';
import { reservePorts } from './ports.ts';

process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED = 'true';

export const STORE_PASSWORD = 'a store password for tests only';

/** The rig's variables. One Ceph serves the whole run, and the first test that needs it waits for its start. */
export async function cephVariables(context: Pick<TestContext, 'skip'>): Promise<Record<string, string>> {
  for (const name of ['ceph-mon', 'ceph-osd', 'radosgw']) needs(context, name, name);
  needs(context, 'rbd', 'ceph-common');
  const response = await fetch(`${inject('cephStarter')}/${await reservePorts()}`);
  if (!response.ok) throw new Error(`Ceph did not start:\n${await response.text()}`);
  const script = await readFile(await response.text(), 'utf8');
  return Object.fromEntries([...script.matchAll(/(\w+)=(\S+)/g)].map(([, name, value]) => [name, value]));
}

/** A new bucket on the real S3 server. `env` makes it the store of a host: `startCluster(3, { env })`. */
export async function s3Bucket(context: Pick<TestContext, 'skip'>) {
  const variables = await cephVariables(context);
  const { S3_ENDPOINT: endpoint, AWS_ACCESS_KEY_ID: accessKeyId, AWS_SECRET_ACCESS_KEY: secretAccessKey } = variables;
  const credentials = { accessKeyId, secretAccessKey };
  const client = new S3Client({ endpoint, credentials, region: variables.AWS_REGION, forcePathStyle: true });
  onTestFinished(() => client.destroy());
  const bucket = `test-${randomUUID()}`;
  await client.send(new CreateBucketCommand({ Bucket: bucket }));
  const url = `s3://${bucket}`;
  const settings = { CLOUDFS_STORE_URL: url, CLOUDFS_STORE_ENDPOINT: endpoint, CLOUDFS_STORE_PASSWORD: STORE_PASSWORD };

  /** What the bucket holds, as S3 itself lists it. */
  async function objects(): Promise<{ name: string; sizeBytes: number }[]> {
    const found = [];
    for await (const { Contents = [] } of paginateListObjectsV2({ client }, { Bucket: bucket })) {
      found.push(...Contents.map(({ Key, Size }) => ({ name: Key, sizeBytes: Size })));
    }
    return found;
  }
  const usedBytes = async () => (await objects()).reduce((sum, { sizeBytes }) => sum + sizeBytes, 0);
  return { url, endpoint, bucket, client, env: { ...variables, ...settings }, objects, usedBytes };
}
