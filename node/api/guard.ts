import type { IncomingMessage } from 'node:http';
import { isLoopback, namesLoopback } from './address.ts';
import { CloudfsError } from './errors.ts';

const PUBLIC_ROUTES = new Set(['/heads', '/health', '/metrics']);

/** Refuses plain HTTP from other machines, and what a web page makes a local browser send. */
export function guardPlainRequest({ socket, headers }: IncomingMessage, route: string | undefined): void {
  if (route !== undefined && PUBLIC_ROUTES.has(route)) return;
  if (!isLoopback(socket.remoteAddress)) {
    throw new CloudfsError(
      'denied',
      'Plain HTTP is trusted only from loopback. Use 127.0.0.1 on the host itself, or give the cloudfs command the cluster key with CLOUDFS_KEY or --key-file.',
    );
  }
  // A page can point its own name at 127.0.0.1, but cannot change the Host header that comes with it.
  if (headers.host !== undefined && !namesLoopback(headers.host)) {
    throw new CloudfsError(
      'denied',
      'The Host header is not a loopback address. Use 127.0.0.1 or localhost in the URL.',
    );
  }
  // Browsers send no Origin for images, scripts and links, but say where those come from in Sec-Fetch-Site.
  const site = headers['sec-fetch-site'] ?? 'none';
  const foreignOrigin = headers.origin !== undefined && headers.origin !== `http://${headers.host}`;
  if (foreignOrigin || (site !== 'none' && site !== 'same-origin')) {
    throw new CloudfsError('denied', 'Requests from other web pages are refused. Open the address directly.');
  }
}
