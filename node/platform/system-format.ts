// The format version of a data directory, which is the one in its host file.
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { formatIn, HOST_FILE } from '../host/identity.ts';
import { BASE_FORMAT, damaged, FORMAT } from './format.ts';
import type { DirectoryFormat, Files } from './platform.ts';

/** Where the version's digit is, or -1. Found by trial, since the file may have been written by hand. */
function placeOfVersion(bytes: Buffer): number {
  const says = (format: number, position: number): boolean => {
    const changed = Buffer.from(bytes);
    changed.write(String(format), position);
    return formatIn(changed.toString()) === format;
  };
  return bytes.findIndex((_, position) => says(BASE_FORMAT, position) && says(FORMAT, position));
}

export class SystemFormat implements DirectoryFormat {
  #version = BASE_FORMAT;

  private constructor(
    private readonly path: string,
    private readonly files: Pick<Files, 'write' | 'sync'>,
  ) {}

  static async open(directory: string, files: Pick<Files, 'write' | 'sync'>): Promise<SystemFormat> {
    const format = new SystemFormat(join(directory, HOST_FILE), files);
    const found = formatIn(await readFile(format.path, 'utf8')) ?? BASE_FORMAT;
    // A node that was killed in `raise` left a version that a power cut could still take back.
    // If the drive takes no sync, the old layouts are written until the next `raise`.
    if (found > BASE_FORMAT)
      format.#version = await files.sync(format.path).then(
        () => found,
        () => BASE_FORMAT,
      );
    return format;
  }

  get version(): number {
    return this.#version;
  }

  /** Overwrites one byte. That cannot tear, needs no new block, and keeps the inode by which a host tells its copies. */
  async raise(): Promise<void> {
    if (this.#version === FORMAT) return;
    const position = placeOfVersion(await readFile(this.path));
    if (position < 0) throw damaged(`${this.path} is damaged. Restart the host to see how to mend it.`);
    this.files.write(this.path, Buffer.from(String(FORMAT)), position);
    await this.files.sync(this.path);
    this.#version = FORMAT;
  }
}
