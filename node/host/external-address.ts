import { networkInterfaces } from 'node:os';
import { type Address, isWildcard, localAddress } from '../api/address.ts';

/** Where other machines are likely to reach a listener: for a wildcard, the first interface that is not loopback. */
export function externalAddress(listener: Address): Address {
  if (!isWildcard(listener.hostname)) return listener;
  const external = Object.values(networkInterfaces())
    .flatMap((addresses) => addresses ?? [])
    .filter(({ internal, scopeid }) => !internal && !scopeid);
  const chosen =
    external.find(({ family }) => family === 'IPv4') ?? (listener.hostname === '::' ? external[0] : undefined);
  return chosen ? { hostname: chosen.address, port: listener.port } : localAddress(listener);
}
