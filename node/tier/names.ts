import type { Token } from '../api/ids.ts';
import type { Lineage } from '../log/tiering.ts';

/*
 * The store's layout. A lineage is DISK/GENERATION-TOKEN, and an order is TERM-SEQUENCE.
 *
 *   disks/LINEAGE/ORDER           the log, packs of blocks, maps, and pages of the list of objects
 *   manifests/LINEAGE/ORDER       the highest order names the lineage's version
 *   claims/FAMILY/LINEAGE/ORDER   which objects the lineage needs, of its own and of others
 *
 * A term has one primary, which never uses an order twice. So nothing is overwritten, and whatever a deposed primary
 * still writes sorts below its successor's.
 */
export const MANIFESTS = 'manifests/';
/** Ends the name of a claim that was made before the lineage had a manifest. */
export const OPENING = '.opening';
/** The last claim of a removed disk, which sorts after every order. */
export const REMOVED = 'removed';

export function orderOf(term: number, sequence: number): string {
  return `${String(term).padStart(10, '0')}-${String(sequence).padStart(10, '0')}`;
}

export function objectsOf(lineage: Lineage): string {
  return `disks/${lineage}/`;
}

export function manifestsOf(lineage: Lineage): string {
  return `${MANIFESTS}${lineage}/`;
}

export function claimsOf(family: Token, lineage?: Lineage): string {
  return `claims/${family}/${lineage === undefined ? '' : `${lineage}/`}`;
}

export function parseName(name: string): { lineage: Lineage; order: string } {
  const parts = name.split('/');
  return { lineage: parts.slice(-3, -1).join('/'), order: parts.at(-1) ?? '' };
}

export function generationOf(lineage: Lineage): number {
  return parseInt(lineage.slice(lineage.indexOf('/') + 1), 10);
}
