import { badQuery, queryItems } from '../api/query.ts';
import { type HttpServer, signalOf } from '../api/server.ts';
import type { Exports } from '../device.ts';

/**
 * `GET /hold?<disk>` keeps a disk open for as long as its answer lasts. The gateway of an attached device is part of
 * no node, and this is how `info`, `rm` and `rollback` know of it.
 */
export function routeHold(server: HttpServer, exports: Exports): void {
  server.app.get('/hold', async (request, reply) => {
    server.requireLink(request);
    const [disk] = queryItems(request.url);
    if (disk === undefined) throw badQuery('/hold?<disk>');
    const device = await exports.open(disk);
    const gone = signalOf(reply);
    if (gone.aborted) device.close();
    else gone.addEventListener('abort', () => device.close());
    reply.hijack().raw.writeHead(200).flushHeaders();
  });
}
