import { randomInt } from 'node:crypto';
import { createServer, type Server } from 'node:net';
import { atEnd } from './lifetime.ts';

const BLOCK = 16;
/** Below the ports that the kernel gives to outgoing connections. */
const FIRST = 12_000;
const BLOCKS = 700;

function take(port: number): Promise<Server | undefined> {
  return new Promise((resolve) => {
    const server = createServer((socket) => socket.destroy());
    server.once('error', () => resolve(undefined)).listen(port, '127.0.0.1', () => resolve(server));
  });
}

const release = (server: Server | undefined) => server && new Promise((resolve) => server.close(resolve));

/**
 * The first of 15 free loopback ports. They stay this test's own even while nothing listens on them, because it
 * holds the 16th, which every other test run tries first.
 */
export async function reservePorts(): Promise<number> {
  for (let attempt = 0; attempt < BLOCKS; attempt++) {
    const first = FIRST + BLOCK * randomInt(BLOCKS);
    const claim = await take(first + BLOCK - 1);
    if (!claim) continue;
    const probes = await Promise.all(Array.from({ length: BLOCK - 1 }, (_, index) => take(first + index)));
    await Promise.all(probes.map(release));
    if (probes.every(Boolean)) {
      atEnd(async () => void (await release(claim)));
      return first;
    }
    await release(claim);
  }
  throw new Error('There are no free ports.');
}
