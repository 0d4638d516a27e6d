import { readFile, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { BASE_FORMAT, FORMAT } from '../../../node/api/format.ts';
import { openIdentity } from '../../../node/host/identity.ts';
import { Headroom } from '../../../node/platform/headroom.ts';
import { SystemFiles } from '../../../node/platform/system-files.ts';
import { SystemFormat } from '../../../node/platform/system-format.ts';
import { crowd, smallFileSystem } from '../../e2e/cluster/disks.ts';
import { temporaryDirectory } from '../../e2e/helpers/processes.ts';

const host = '12'.repeat(20);

async function newDirectory(parent?: string) {
  const directory = join(parent ?? (await temporaryDirectory()), 'data');
  await openIdentity({ directory, host, joining: false });
  const files = new SystemFiles(new Headroom(directory), undefined);
  onTestFinished(() => files.close());
  return { files, path: join(directory, 'host.json'), open: () => SystemFormat.open(directory, files) };
}

test.for([
  undefined,
  `{ "host": "${host}",\r\n  "format" : 1.0 }`,
  `{"note":"für 1 Tag","was":{"format":1},"format":1,"host":"${host}"}`,
])('a raise changes only the version, in the same inode, of a host file with %j', async (text) => {
  const { path, open } = await newDirectory();
  if (text) await writeFile(path, text);
  const [before, { ino }] = [JSON.parse(await readFile(path, 'utf8')), await stat(path)];
  const format = await open();
  expect(format.version).toBe(BASE_FORMAT);
  await format.raise();
  expect([format.version, (await open()).version]).toEqual([FORMAT, FORMAT]);
  expect(JSON.parse(await readFile(path, 'utf8'))).toEqual({ ...before, format: FORMAT });
  expect((await stat(path)).ino).toBe(ino);
});

test('a raise that is not synced does not count, even after a restart', async () => {
  const { files, open } = await newDirectory();
  const sync = vi.spyOn(files, 'sync').mockRejectedValue(new Error('EIO'));
  const format = await open();
  await expect(format.raise()).rejects.toThrow('EIO');
  const restarted = await open();
  expect([format.version, restarted.version]).toEqual([BASE_FORMAT, BASE_FORMAT]);
  sync.mockRestore();
  await restarted.raise();
  expect(restarted.version).toBe(FORMAT);
});

test('a host file that has been damaged meanwhile is left alone', async () => {
  const { path, open } = await newDirectory();
  const format = await open();
  await writeFile(path, '{"format":1');
  await expect(format.raise()).rejects.toThrow('is damaged');
  expect(await readFile(path, 'utf8')).toBe('{"format":1');
});

test('a raise needs no free space', async (context) => {
  const mount = await smallFileSystem(context, '4m');
  const { open } = await newDirectory(mount);
  crowd(mount);
  await (await open()).raise();
  expect((await open()).version).toBe(FORMAT);
});
