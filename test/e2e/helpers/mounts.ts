import { existsSync } from 'node:fs';
import { mkdir, readdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { onTestFinished, type TestContext } from 'vitest';
import { needs, skipUnless } from './needs.ts';
import { output, Program, run, temporaryDirectory } from './processes.ts';
import { waitFor } from './wait.ts';

export function needsMounts(context: TestContext): void {
  needs(context, 'nbdfuse', 'libnbd-bin');
  const able = process.getuid?.() === 0 && existsSync('/dev/fuse') && existsSync('/dev/loop-control');
  skipUnless(context, able, 'Mounting needs root, FUSE and loop devices.');
}

/** Makes ext4 on an export and mounts it, by nbdfuse and a loop device. Stopping `bridge` holds up all of its IO. */
export async function mountExt4(uri: string): Promise<{ directory: string; bridge: Program }> {
  const scratch = await temporaryDirectory();
  const [image, directory, ready] = ['image', 'mounted', 'pid'].map((name) => join(scratch, name));
  await Promise.all([writeFile(image, ''), mkdir(directory), output(['chmod', '755', scratch])]);
  onTestFinished(async () => void (await run(['umount', '--lazy', image])));
  const bridge = new Program(['nbdfuse', '--pidfile', ready, image, uri]);
  await waitFor(() => existsSync(ready) || !bridge.running);
  if (!bridge.running) throw new Error(bridge.stderr);
  await output(['mkfs.ext4', '-q', '-E', 'lazy_itable_init=0,lazy_journal_init=0', image]);
  await output(['mount', '-o', 'loop', image, directory]);
  onTestFinished(async () => {
    bridge.signal('SIGCONT');
    await output(['umount', directory]);
  });
  return { directory, bridge };
}

/** Drops the segments in a data directory from the page cache. */
export async function evictSegments(data: string, disk = ''): Promise<void> {
  const disks = join(data, 'disks');
  const names = (await readdir(disks, { recursive: true })).filter((name) => /\.(log|pack|sorted)$/.test(name));
  const paths = names.filter((path) => path.startsWith(disk)).map((name) => join(disks, name));
  // One may be collected meanwhile.
  const drop =
    'for path; do dd of="$path" oflag=nocache conv=nocreat,notrunc,fdatasync count=0 || [ ! -e "$path" ] || exit; done';
  await output(['sh', '-c', drop, 'sh', ...paths]);
}
