import { readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';

/** All that is under a directory, with sizes and times, to show that nothing has changed it. */
export async function listing(directory) {
  const names = (await readdir(directory, { recursive: true })).sort();
  const describeFile = async (name) => stat(join(directory, name)).then(({ size, mtimeMs }) => [name, size, mtimeMs]);
  return Promise.all(names.map(describeFile));
}
