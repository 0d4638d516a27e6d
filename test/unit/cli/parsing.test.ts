import fc from 'fast-check';
import { expect, test } from 'vitest';
import { inPieces, PIECE_BYTES, withoutZeros } from '../../../cli/images/pieces.ts';
import { shellWord } from '../../../cli/output.ts';
import { parseRevision, parseTime } from '../../../node/api/revision.ts';
import { formatSize, parseDuration, parseSize } from '../../../node/api/units.ts';

test.each([
  ['8G', 2 ** 33],
  ['8GiB', 2 ** 33],
  ['8gb', 2 ** 33],
  ['1.5T', 1.5 * 2 ** 40],
  ['512 M', 2 ** 29],
  ['1P', 2 ** 50],
  ['4097', 4097],
])('the size %s', (text, bytes) => {
  expect(parseSize(text)).toBe(bytes);
  expect(parseSize(formatSize(bytes)) / bytes).toBeCloseTo(1, 1);
});

test.each(['', 'G', '-1G', '1e3', '0x10', '1,5G', '1.5', '8 GG', '99999P'])('%j is no size', (text) => {
  expect(() => parseSize(text)).toThrow('is not a size');
});

test('durations need a unit', () => {
  expect(['0', '90s', '1h30m', '2 days', '250ms'].map(parseDuration)).toEqual([0, 90e3, 5400e3, 172_800e3, 250]);
  for (const text of ['5', '', '-1s', '1y']) expect(() => parseDuration(text)).toThrow('is not a duration');
});

test('revisions and times', () => {
  expect(parseRevision('vm1@10m')).toEqual({ disk: 'vm1', selector: '10m' });
  for (const text of ['', '@x', 'vm1@', 'a@b@c']) expect(() => parseRevision(text)).toThrow('names no disk');
  expect(parseTime('10m', 1e6)).toBe(4e5);
  expect(parseTime('2026-03-01T15:30+01:00', 0)).toBe(Date.UTC(2026, 2, 1, 14, 30));
  expect(parseTime('nightly', 0)).toBeUndefined();
  expect(() => parseTime('2026-02-30', 0)).toThrow('no such time');
});

test('a path in a printed command stays one word', () => {
  expect(['/a/b.js', "it's $HOME"].map(shellWord)).toEqual(['/a/b.js', `'it'\\''s $HOME'`]);
});

test('pieces cover every range once, in order and within their limit', async () => {
  const sizes = fc.oneof(fc.nat(4096), fc.nat(3 * PIECE_BYTES), fc.constant(PIECE_BYTES));
  const property = fc.asyncProperty(fc.array(fc.tuple(sizes, sizes)), async (steps) => {
    let end = 0;
    const ranges = steps.map(([gap, length]) => ({
      offset: (end += gap + length + 1) - length - 1,
      length: length + 1,
    }));
    const pieces = [];
    for await (const piece of inPieces(ranges)) pieces.push(piece);
    pieces.forEach(({ offset, length }, index) => {
      expect(length > 0 && length <= PIECE_BYTES).toBe(true);
      expect(offset + length).toBeLessThanOrEqual(pieces[index + 1]?.offset ?? end);
    });
    for (const { offset, length } of ranges) {
      const shares = pieces.map((p) => Math.min(p.offset + p.length, offset + length) - Math.max(p.offset, offset));
      expect(shares.filter((share) => share > 0).reduce((a, b) => a + b, 0)).toBe(length);
    }
  });
  await fc.assert(property);
});

test('only zeros are left out of a piece', () => {
  const property = fc.property(fc.array(fc.constantFrom(0, 0, 0, 7), { maxLength: 40, size: 'max' }), (bytes) => {
    const rebuilt = Buffer.alloc(bytes.length);
    for (const { offset, data } of withoutZeros({ offset: 100, data: Buffer.from(bytes) }, 3)) {
      expect(data.subarray(0, 3).includes(7)).toBe(true);
      data.copy(rebuilt, offset - 100);
    }
    expect([...rebuilt]).toEqual(bytes);
  });
  fc.assert(property);
});
