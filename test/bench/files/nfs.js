import { constants } from 'node:fs';
import koffi from 'koffi';

/** libnfs, which cuts a long read or write into calls of 1 MiB and sends them all at once. */
export function mount(port, volume, mountPort) {
  const library = koffi.load('libnfs.so.13');
  const context = library.func('void *nfs_init_context()')();
  const lastError = library.func('str nfs_get_error(void *)');
  const bind = (name, parameters) => {
    const run = library.func(`int nfs_${name}(void *, ${parameters})`);
    return (...values) => {
      const result = run(context, ...values);
      if (result < 0) throw new Error(`nfs_${name}: ${lastError(context)}`);
      return result;
    };
  };
  const create = bind('create', 'str, int, int, _Out_ void **');
  const open = bind('open', 'str, int, _Out_ void **');
  const [write, read] = ['pwrite', 'pread'].map((name) => bind(name, 'void *, uint64_t, uint64_t, void *'));
  const [sync, close] = ['fsync', 'close'].map((name) => bind(name, 'void *'));

  // Only a URL can set the ports.
  const url = `nfs://127.0.0.1${volume}?version=3&nfsport=${port}&mountport=${mountPort}`;
  library.func('void *nfs_parse_url_dir(void *, str)')(context, url);
  bind('mount', 'str, str')('127.0.0.1', volume);

  const file = [null];
  const whole = (transfer) => (offset, data) => {
    if (transfer(file[0], offset, data.length, data) !== data.length) throw new Error('The transfer was short.');
  };
  return {
    create: (name) => create(`/${name}`, constants.O_WRONLY | constants.O_EXCL, 0o644, file),
    open: (name) => open(`/${name}`, constants.O_RDONLY, file),
    write: whole(write),
    read: whole(read),
    sync: () => sync(file[0]),
    close: () => close(file[0]),
  };
}
