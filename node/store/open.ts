import { CloudfsError } from '../api/errors.ts';
import type { StoreLocation } from '../api/store-url.ts';
import { DirectoryStore } from './directory.ts';
import type { Store } from './store.ts';

/** Reaches nothing until the first call, so a host starts while its store is down. */
export function openStore(location: StoreLocation): Store {
  if (location.kind === 'file') return new DirectoryStore(location.path);
  throw new CloudfsError('invalid', `${location.url} is not a directory.`);
}
