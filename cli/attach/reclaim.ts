// Linux frees memory by writing dirty pages out, and those of an attached device go through processes that need memory.
import { writeFile } from 'node:fs/promises';
import { basename } from 'node:path';
import { codeOf } from '../../node/api/errors.ts';

const PR_SET_IO_FLUSHER = 57;
const NEVER_KILL = '-1000';
/** Percent of the machine's limit on dirty pages. */
const DIRTY_SHARE = 20;

/** Gives a way to set this thread's mark, which says whether it could. That takes koffi, Linux 5.6 and CAP_SYS_RESOURCE. */
export async function loadFlusherMark(): Promise<(on: boolean) => boolean> {
  try {
    const { default: koffi } = await import('koffi');
    const prctl = koffi.load('libc.so.6').func('prctl', 'int', ['int', 'ulong', 'ulong', 'ulong', 'ulong']);
    return (on) => prctl(PR_SET_IO_FLUSHER, Number(on), 0, 0, 0) === 0;
  } catch {
    return () => false;
  }
}

export function spareFromOomKiller(pid: number): Promise<void> {
  return writeFile(`/proc/${pid}/oom_score_adj`, NEVER_KILL);
}

/**
 * A node on this machine writes through the page cache too, and would be made to wait if the device's dirty pages could
 * fill the whole limit.
 */
export async function limitDirtyPages(device: string, on: boolean): Promise<void> {
  const settings = `/sys/block/${basename(device)}/bdi`;
  await writeFile(`${settings}/max_ratio`, `${on ? DIRTY_SHARE : 100}`);
  // Since Linux 6.2.
  await writeFile(`${settings}/strict_limit`, `${Number(on)}`, { flag: 'r+' }).catch((error: unknown) => {
    if (codeOf(error) !== 'ENOENT') throw error;
  });
}
