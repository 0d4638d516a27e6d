export const SECTOR_BYTES = 512;
export const REGION_SECTORS = 48;
export const DISK_BYTES = 2 ** 50;

/** The simulation uses a few small regions of a huge disk, across the edges of map pages and of 32 bits. */
export const REGIONS = [0, 2 ** 20 - 8192, 2 ** 32 - 12288, 2 ** 44 - 4096];
export const SECTORS = REGIONS.length * REGION_SECTORS;

export function offsetOf(sector) {
  return REGIONS[Math.floor(sector / REGION_SECTORS)] + (sector % REGION_SECTORS) * SECTOR_BYTES;
}

/** Each write fills its sectors with a number of its own. */
export function fill(value, sectors) {
  return Buffer.from(new Uint32Array((sectors * SECTOR_BYTES) / 4).fill(value).buffer);
}

export function valuesOf(bytes) {
  return Array.from({ length: bytes.length / SECTOR_BYTES }, (_, index) => {
    const sector = bytes.subarray(index * SECTOR_BYTES, (index + 1) * SECTOR_BYTES);
    if (sector.compare(sector, 4, SECTOR_BYTES, 0, SECTOR_BYTES - 4) !== 0)
      throw new Violation('A read returned damaged bytes.');
    return sector.readUInt32LE();
  });
}

/** Reads every region through `read(offset, length)`. */
export async function readAll(read) {
  const values = [];
  for (const offset of REGIONS) values.push(...valuesOf(await read(offset, REGION_SECTORS * SECTOR_BYTES)));
  return values;
}

/** A broken promise, as opposed to an error that faults may cause. */
export class Violation extends Error {}
