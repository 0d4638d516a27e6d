// One round of the file benchmark: client.js ninep|nfs PORT VOLUME MESSAGE-BYTES|MOUNT-PORT. It prints JSON.
import { Buffer } from 'node:buffer';
import { randomBytes, randomUUID } from 'node:crypto';
import { performance } from 'node:perf_hooks';
import process from 'node:process';

const MIB = 2 ** 20;
const LARGE_BYTES = 512 * MIB;
const SMALL_FILES = 3000;

const [protocol, port, volume, option] = process.argv.slice(2);
const client = (await import(`./${protocol}.js`)).mount(Number(port), volume, Number(option));
const name = randomUUID().slice(0, 8);
const chunk = randomBytes(4 * MIB);
const readBack = Buffer.alloc(chunk.length);

/** `busy` is the share of the time that this process computed, with the kernel's work for its socket. */
function measure(amount, job) {
  const [startedAt, used] = [performance.now(), process.cpuUsage()];
  job();
  const seconds = (performance.now() - startedAt) / 1000;
  const { user, system } = process.cpuUsage(used);
  return { rate: amount / seconds, busy: (user + system) / 1e6 / seconds };
}

const write = measure(LARGE_BYTES / MIB, () => {
  client.create(name);
  for (let offset = 0; offset < LARGE_BYTES; offset += chunk.length) client.write(offset, chunk);
  client.sync();
  client.close();
});

const read = measure(LARGE_BYTES / MIB, () => {
  client.open(name);
  for (let offset = 0; offset < LARGE_BYTES; offset += chunk.length) client.read(offset, readBack);
  client.close();
});
if (!readBack.equals(chunk)) throw new Error('The file does not hold what was written.');

const create = measure(SMALL_FILES, () => {
  for (let index = 0; index < SMALL_FILES; index++) {
    client.create(`${name}-${index}`);
    client.write(0, chunk.subarray(0, 4096));
    client.close();
  }
});

process.stdout.write(JSON.stringify({ write, read, create, messageBytes: client.messageBytes }));
