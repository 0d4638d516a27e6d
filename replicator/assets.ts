import { readFile } from 'node:fs/promises';
import type { FastifyInstance, FastifyReply } from 'fastify';
import { CloudfsError } from '../node/api/errors.ts';

const ASSET_TYPES = {
  'main.js': 'text/javascript',
  'main.css': 'text/css',
  'icon.svg': 'image/svg+xml',
  'licenses.txt': 'text/plain',
};

/** Nothing inline, nothing from elsewhere, and no way to turn a string into markup. */
const POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
  "trusted-types 'none'",
].join('; ');

async function send(reply: FastifyReply, file: string, type: string): Promise<FastifyReply> {
  const content = await readFile(new URL(`dashboard/${file}`, import.meta.url)).catch((cause: unknown) => {
    throw new CloudfsError('not-found', "The dashboard's files cannot be read. Run `npm run build`.", { cause });
  });
  return reply
    .type(`${type}; charset=utf-8`)
    .headers({ 'content-security-policy': POLICY, 'cache-control': 'no-cache', 'referrer-policy': 'no-referrer' })
    .send(content);
}

/** The dashboard's files. They hold nothing of the cluster, so they need no token. */
export function routeAssets(app: FastifyInstance): void {
  app.get('/', (_, reply) => send(reply, 'index.html', 'text/html'));
  for (const [file, type] of Object.entries(ASSET_TYPES)) {
    app.get(`/assets/${file}`, (_, reply) => send(reply, file, type));
  }
}
