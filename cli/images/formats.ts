import { CloudfsError } from '../../node/api/errors.ts';

export const EXPORT_FORMATS = ['raw', 'qcow2', 'vmdk', 'vhd', 'vhdx', 'vdi'] as const;
export type Format = (typeof EXPORT_FORMATS)[number] | 'qcow' | 'qed' | 'parallels';

export const SECTOR_BYTES = 512;

const VHD_FIXED = 2;
const VHD_DIFFERENCING = 4;
const QCOW2_DATA_FILE = 1 << 2;
const QED_BACKING_FILE = 1 << 0;

const MAGICS: [format: Format, offset: number, magic: string][] = [
  ['qcow', 0, 'QFI\xfb\0\0\0\x01'],
  ['qcow2', 0, 'QFI\xfb'],
  ['qed', 0, 'QED\0'],
  ['vmdk', 0, 'KDMV'],
  ['vmdk', 0, 'COWD'],
  ['vhd', 0, 'conectix'],
  ['vhdx', 0, 'vhdxfile'],
  ['vdi', 64, '\x7f\x10\xda\xbe'],
  ['parallels', 0, 'WithoutFreeSpace'],
  ['parallels', 0, 'WithouFreSpacExt'],
];

const COMPRESSORS: [program: string, magic: string][] = [
  ['gzip', '\x1f\x8b\x08'],
  ['xz', '\xfd7zXZ\0'],
  ['zstd', '\x28\xb5\x2f\xfd'],
  ['bzip2', 'BZh91AY&SY'],
];

function has(bytes: Buffer, offset: number, magic: string): boolean {
  return bytes.toString('latin1', offset, offset + magic.length) === magic;
}

export function needsOtherFiles(): CloudfsError {
  return new CloudfsError(
    'denied',
    'The image names a backing file or an external data file, which could be any file on this machine. ' +
      'If you trust it, flatten it with `qemu-img convert -O qcow2 IMAGE flat.qcow2`, and import that.',
  );
}

/** Decided here where the header tells, because even `qemu-img info` opens some of the files that an image names. */
function namesOtherFiles(format: Format, header: Buffer): boolean {
  if (format === 'qcow' || format === 'qcow2') {
    const hasDataFile = header.readUInt32BE(4) >= 3 && (header.readUInt8(79) & QCOW2_DATA_FILE) !== 0;
    return header.readBigUInt64BE(8) !== 0n || hasDataFile;
  }
  if (format === 'qed') return (header.readUInt8(16) & QED_BACKING_FILE) !== 0;
  if (format === 'vhd') return header.readUInt32BE(60) === VHD_DIFFERENCING;
  // With no capacity of its own, a sparse VMDK is only a descriptor.
  return has(header, 0, 'KDMV') && header.readBigUInt64LE(12) === 0n;
}

/** The format that an image's first bytes show. A fixed VHD shows none: see `isVhdFooter`. */
export function formatOfHeader(start: Buffer): Format {
  const header = Buffer.concat([start], 4 * SECTOR_BYTES);
  const [compressor] = COMPRESSORS.find(([, magic]) => has(header, 0, magic)) ?? [];
  if (compressor) {
    const next = `Run \`${compressor} -dc FILE | cloudfs import -\`, or add --raw to take its bytes as they are.`;
    throw new CloudfsError('denied', `The image is compressed. ${next}`);
  }
  const isDescriptor = /^(\xef\xbb\xbf)?(# Disk DescriptorFile|((#.*| *)\r?\n)*version=[123]\r?\n)/;
  if (isDescriptor.test(header.toString('latin1'))) throw needsOtherFiles();
  const [format = 'raw'] = MAGICS.find(([, offset, magic]) => has(header, offset, magic)) ?? [];
  if (namesOtherFiles(format, header)) throw needsOtherFiles();
  return format;
}

/** A fixed VHD is the disk's bytes and then this sector. */
export function isVhdFooter(sector: Buffer): boolean {
  if (sector.length !== SECTOR_BYTES || !has(sector, 0, 'conectix')) return false;
  if (sector.readUInt32BE(60) === VHD_FIXED) return true;
  throw new CloudfsError('damaged', 'The image ends like a dynamic VHD, but lacks its header. Copy it again.');
}

export function formatOfName(path: string): Format {
  return EXPORT_FORMATS.find((format) => path.toLowerCase().endsWith(`.${format}`)) ?? 'raw';
}
