import { getSystemErrorName } from 'node:util';

const RWF_NOWAIT = 8;
const POSIX_FADV_DONTNEED = 4;

/** What Linux can be asked about its page cache, and Node cannot. */
export interface PageCacheCalls {
  /** Reads as far as the bytes are cached. Undefined if the file system cannot tell. */
  readCached(descriptor: number, into: Buffer, position: number): number | undefined;
  /** Frees the clean pages of a file, on the thread pool. */
  evict: (descriptor: number) => Promise<void>;
}

/** Undefined without koffi, which is optional, or without these calls in the C library. */
export async function loadPageCacheCalls(): Promise<PageCacheCalls | undefined> {
  try {
    const { default: koffi } = await import('koffi');
    const libc = koffi.load('libc.so.6');
    const vector = koffi.struct({ base: 'void *', length: 'size_t' });
    const preadv2 = libc.func('preadv64v2', 'long', ['int', koffi.pointer(vector), 'int', 'int64_t', 'int']);
    const fadvise = libc.func('posix_fadvise64', 'int', ['int', 'int64_t', 'int64_t', 'int']);
    return {
      readCached(descriptor, into, position) {
        const bytes = Number(preadv2(descriptor, { base: into, length: into.length }, 1, position, RWF_NOWAIT));
        if (bytes >= 0) return bytes;
        return ['EAGAIN', 'EINTR', 'EIO'].includes(getSystemErrorName(-koffi.errno())) ? 0 : undefined;
      },
      evict: (descriptor) =>
        new Promise((resolve) => void fadvise.async(descriptor, 0, 0, POSIX_FADV_DONTNEED, () => resolve())),
    };
  } catch {
    return undefined;
  }
}
