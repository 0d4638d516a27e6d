import { type AddressInfo, BlockList, isIP, isIPv6 } from 'node:net';
import * as z from 'zod';
import { CloudfsError } from './errors.ts';

export const DEFAULT_PORT = 8090;
/** The replicator listens on the port after its node's, so the last port is of no use. */
const MAX_PORT = 65_534;

/** `hostname` is a name or an IP address, without brackets. */
export interface Address {
  hostname: string;
  port: number;
}

/** The last label starts with a letter, or a mistyped IPv4 address would pass for a name. */
const NAME = /^(?=.{1,253}$)(\w[\w-]*\.)*([a-z_][\w-]*|\d+[a-z_-][\w-]*)\.?$/;

const loopback = new BlockList();
loopback.addSubnet('127.0.0.0', 8);
loopback.addAddress('::1', 'ipv6');

function split(text: string): { hostname: string; port: string | undefined } | undefined {
  if (isIPv6(text)) return { hostname: text, port: undefined };
  const [, bracketed, plain, port] = /^(?:\[(.+)\]|([^:]+))(?::(\d{1,5}))?$/.exec(text) ?? [];
  if (bracketed !== undefined && isIPv6(bracketed)) return { hostname: bracketed, port };
  if (plain !== undefined && (isIP(plain) !== 0 || NAME.test(plain))) return { hostname: plain, port };
  return undefined;
}

function read(text: string): Address | undefined {
  const parts = split(text.trim().toLowerCase());
  const port = Number(parts?.port ?? DEFAULT_PORT);
  return parts && port >= 1 && port <= MAX_PORT ? { hostname: parts.hostname, port } : undefined;
}

const EXPECTED = `ADDR or ADDR:PORT, such as 10.0.0.2, host2:8090 or [fd00::2]:8090, with a port from 1 to ${MAX_PORT}`;

/** Reads a node's `ADDR[:PORT]`. */
export function parseAddress(text: string): Address {
  const address = read(text);
  if (!address) throw new CloudfsError('invalid', `${JSON.stringify(text)} is not an address. Write ${EXPECTED}.`);
  return address;
}

export function formatAddress({ hostname, port }: Address): string {
  return isIPv6(hostname) ? `[${hostname}]:${port}` : `${hostname}:${port}`;
}

/** Takes `ADDR[:PORT]` and gives `ADDR:PORT`. */
export const addressSchema = z
  .string()
  .refine((text) => read(text) !== undefined, `expected ${EXPECTED}`)
  .transform((text) => formatAddress(parseAddress(text)));

export function replicatorOf(node: Address): Address {
  return { hostname: node.hostname, port: node.port + 1 };
}

export function isLoopback(hostname: string | undefined): boolean {
  if (hostname === undefined || isIP(hostname) === 0) return hostname === 'localhost';
  return loopback.check(hostname, isIPv6(hostname) ? 'ipv6' : 'ipv4');
}

export function isWildcard(hostname: string): boolean {
  return hostname === '0.0.0.0' || hostname === '::';
}

/**
 * Commands and local guests look on 127.0.0.1, where they need no credentials, so a host listens there too if it can.
 * One on another address of 127.0.0.0/8 does not, since that is how several hosts share a machine and a port.
 */
export function needsLoopbackToo(bound: AddressInfo | string | null): boolean {
  return typeof bound === 'object' && bound !== null && !isWildcard(bound.address) && !bound.address.startsWith('127.');
}

/** Whether a `Host` header names this machine by a loopback address. */
export function namesLoopback(header: string): boolean {
  return isLoopback(split(header.toLowerCase())?.hostname);
}

/** Where a process on this machine reaches a listener. */
export function localAddress({ hostname, port }: Address): Address {
  return { hostname: isWildcard(hostname) ? '127.0.0.1' : hostname, port };
}
