import type { IncomingMessage, OutgoingHttpHeaders } from 'node:http';
import { pipeline } from 'node:stream/promises';
import type { FastifyReply } from 'fastify';
import { codeOf, messageOf } from '../api/errors.ts';
import type { Logger } from '../api/logger.ts';

export const BINARY: OutgoingHttpHeaders = {
  'content-type': 'application/octet-stream',
  'x-content-type-options': 'nosniff',
};

/** A reader that stops early leaves the connection open, so that its error can still be sent. */
export function bodyOf(request: IncomingMessage): AsyncIterable<Buffer> {
  return { [Symbol.asyncIterator]: () => request.iterator({ destroyOnReturn: false }) };
}

/**
 * Sends a body as fast as the client takes it. The status has left by the time that the source can fail, so a
 * failure cuts the connection short of the last chunk or of the promised length, which every client reports.
 */
export async function sendBody(
  reply: FastifyReply,
  status: number,
  headers: OutgoingHttpHeaders,
  source: AsyncIterable<Buffer>,
  logger: Logger,
): Promise<void> {
  const response = reply.hijack().raw;
  response.writeHead(status, { ...BINARY, ...headers }).flushHeaders();
  let clientLeft = false;
  response.once('close', () => (clientLeft = !response.errored));
  try {
    await pipeline(source, response);
  } catch (error) {
    if (clientLeft || codeOf(error) === 'ERR_STREAM_PREMATURE_CLOSE') return;
    logger.warn({ url: reply.request.url, reason: messageOf(error) }, 'An HTTP answer was cut short');
  }
}
