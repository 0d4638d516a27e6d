import { once } from 'node:events';
import { createReadStream } from 'node:fs';
import { stat } from 'node:fs/promises';
import { createServer, type RequestListener } from 'node:http';
import { join } from 'node:path';
import { pipeline } from 'node:stream';
import { onTestFinished } from 'vitest';

/** Serves on a loopback port until the test ends, or `stop`. */
export async function serve(listener: RequestListener) {
  const server = createServer(listener);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const stop = () => server.close().closeAllConnections();
  onTestFinished(stop);
  return { url: `http://127.0.0.1:${server.address().port}`, stop };
}

/** A static web server that counts what it sends. `intercept` returns true for a request that it has taken. */
export async function webServer(directory: string, { ranges = true } = {}) {
  const counts = { requests: 0, sentBytes: 0, intercept: undefined };
  const server = await serve(async (request, response) => {
    counts.requests++;
    if (counts.intercept?.(request, response)) return;
    const path = join(directory, request.url.split('?')[0]);
    const { size } = await stat(path).catch(() => ({}));
    if (size === undefined) return void response.writeHead(404).end();
    const [asked, first = 0, last = size] = (ranges && /^bytes=(\d+)-(\d+)$/.exec(request.headers.range)) || [];
    const [start, end] = [Number(first), Math.min(Number(last), size - 1)];
    if (start > end) return void response.writeHead(416).end();
    counts.sentBytes += end + 1 - start;
    response.writeHead(asked ? 206 : 200, asked ? { 'content-range': `bytes ${start}-${end}/${size}` } : {});
    pipeline(createReadStream(path, { start, end, highWaterMark: 2 ** 20 }), response, () => undefined);
  });
  return Object.assign(counts, server);
}
