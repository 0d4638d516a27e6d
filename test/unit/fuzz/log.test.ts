import fc from 'fast-check';
import { beforeAll, expect, test } from 'vitest';
import { decodeEntries } from '../../../node/log/entry.ts';
import { readEntries } from '../../../node/log/reader.ts';
import { HEADER_BYTES, Pack } from '../../../node/log/segment.ts';
import { ENVELOPE_BYTES, seal, sealedLength } from '../../../node/platform/format.ts';
import { MAGIC, StreamReader } from '../../../node/stream/codec.ts';
import { decodeHeaders, encodeHeaders } from '../../../node/volume/headers.ts';
import { story } from '../../sim/story.ts';
import { choice, damage, damaged, damageJson, edits, fuzz, outcomeOf, textOf, withEntryChecksum } from './fuzz.ts';

const SIZE = 64 * 1024;
const ERRORS = ['damaged', 'newer-format'];

/** A real stream, with an image, a snapshot and entries, as the tag and the body of each record. */
const records: { tag: string; body: Buffer }[] = [];
const entries = [];
let stream: Buffer;

async function* once(bytes) {
  yield bytes;
}

async function readAll(bytes) {
  const reader = new StreamReader(once(bytes));
  const read = [await reader.start()];
  while (read.at(-1).kind !== 'end') read.push(await reader.next());
  return read;
}

beforeAll(async () => {
  stream = await story({ hosts: 1, policy: { historyKeepMs: 10_000 } }, async (cluster, a) => {
    const disk = await cluster.create([a], SIZE);
    await cluster.write(a, disk, 0, cluster.bytes(8192));
    await cluster.snapshot(disk, 'old');
    await cluster.write(a, disk, 4096, cluster.bytes(8192));
    await cluster.scheduler.sleep(20_000);
    await cluster.write(a, disk, 100, Buffer.concat([cluster.bytes(3996)], 12_000));
    const point = await cluster.snapshot(disk, 'new');
    await cluster.change(disk, { kind: 'resize', size: 2 * SIZE });
    await cluster.write(a, disk, SIZE, cluster.bytes(4096));
    await cluster.change(disk, { kind: 'rollback', point, keepAs: 'left' });
    return cluster.stream(a, { since: disk });
  });
  let at = MAGIC.length;
  for (const { entry } of await readAll(stream)) {
    const rest = stream.subarray(at + 1);
    const length = entry?.bytes.length ?? sealedLength(rest);
    records.push({ tag: String.fromCharCode(stream[at]), body: rest.subarray(entry ? 0 : ENVELOPE_BYTES, length) });
    if (entry) entries.push(entry);
    at += 1 + length;
  }
  expect(new Set(records.map(({ tag }) => tag))).toEqual(new Set('JBLE'));
});

test('entries', () =>
  fuzz(damaged(entries.map(({ bytes }) => bytes)).map(withEntryChecksum), 2000, (bytes) =>
    outcomeOf(() => decodeEntries(bytes), ...ERRORS),
  ));

test('the headers of evicted entries', () => {
  const mend = (bytes) => Buffer.concat([bytes.subarray(0, 12), withEntryChecksum(bytes.subarray(12))]);
  return fuzz(damaged(entries.map((entry) => encodeHeaders([entry]))).map(mend), 1000, (bytes) =>
    outcomeOf(() => [...decodeHeaders(bytes)], ...ERRORS),
  );
});

test('a log segment', () => {
  const [{ address }, { end }] = [entries[0], entries.at(-1)];
  return fuzz(damaged([Buffer.concat(entries.map(({ bytes }) => bytes))]).map(withEntryChecksum), 500, (log) => {
    const segments = { directory: 'fuzz', read: async (from, into) => log.subarray(from - address).copy(into) };
    const replay = async () => {
      for (let from = address; from < end;) from = (await readEntries(segments, from, end)).at(-1).end;
    };
    return outcomeOf(replay, ...ERRORS);
  });
});

test('a pack', () => {
  const index = Buffer.from(Float64Array.of(4096, 8192, 20_000).buffer);
  const header = { segment: 'pack', blocks: 3, blockBytes: 4096 };
  return fuzz(fc.tuple(fc.boolean(), edits), 500, ([inHeader, some]) => {
    const start = Buffer.concat([seal(textOf(inHeader ? damageJson(header, some) : header))], HEADER_BYTES);
    const file = Buffer.concat([start, seal(inHeader ? index : damage(index, some))], 4 * 4096);
    const files = { read: async (path, into, position) => file.subarray(position).copy(into) };
    const pack = new Pack(files, new Map(), 'fuzz', 0, SIZE, 1);
    return outcomeOf(() => pack.read(4096, Buffer.alloc(3 * 4096)), ...ERRORS);
  });
});

function damageRecords(nth, some) {
  const all = records.map((record) => ({ ...record }));
  const [record] = all.slice(nth % all.length);
  if (some[0].kind === 'remove') all.splice(nth % all.length, 1);
  else if (some[0].kind === 'insert') all.splice(some[0].place % all.length, 0, record);
  else if (record.tag === 'J') record.body = textOf(damageJson(JSON.parse(record.body), some));
  else record.body = damage(record.body, some);
  const pieces = all.flatMap(({ tag, body }) => [Buffer.from(tag), tag === 'E' ? withEntryChecksum(body) : seal(body)]);
  return Buffer.concat([MAGIC, ...pieces]);
}

test('a stream whose checksums are right is refused, or makes a copy that its host survives', () =>
  fuzz(fc.tuple(choice, edits), 100, ([nth, some]) =>
    story({ hosts: 1 }, async (cluster, a) => {
      cluster.doom(a);
      const errors = ['invalid', 'conflict', 'not-found', 'unavailable', ...ERRORS];
      const outcome = await outcomeOf(() => cluster.ingest(a, damageRecords(nth, some)), ...errors);
      a.kill();
      await a.start();
      for (const { disk } of a.node.heads()) await outcomeOf(() => a.ask('scrub', { disk }), ...errors);
      await cluster.scheduler.sleep(3000);
      return outcome;
    }),
  ));
