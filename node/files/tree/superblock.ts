import { BLOCK_BYTES } from '../../log/entry.ts';
import { FileError } from '../errors.ts';
import { INODE_POOL, type Pool, STACK_BLOCKS, STACKS_BLOCK, SUPERBLOCK } from './layout.ts';
import type { Transaction } from './transaction.ts';

/*
 * The superblock, little-endian. A stack is an array of f64 in blocks of its own.
 *
 *     0  f64  blocks that files hold
 *     8       for each of the 8 stacks: u32 its height, u32 how many numbers its pool has ever handed out
 *   128       the latest page of replies
 */
const STACKS_AT = 8;
export const REPLIES_AT = 128;
const PER_BLOCK = BLOCK_BYTES / 8;

export class Stack {
  readonly #at: number;
  readonly #first: number;

  constructor(
    private readonly blocks: Transaction,
    index: number,
  ) {
    this.#at = STACKS_AT + index * 8;
    this.#first = STACKS_BLOCK + index * STACK_BLOCKS;
  }

  get height(): number {
    return this.blocks.read(SUPERBLOCK).readUInt32LE(this.#at);
  }

  get(index: number): number {
    return this.blocks.read(this.#blockOf(index)).readDoubleLE((index % PER_BLOCK) * 8);
  }

  push(value: number): void {
    const { height } = this;
    this.#set(height, value);
    this.blocks.edit(SUPERBLOCK).writeUInt32LE(height + 1, this.#at);
  }

  /** The top takes its place. */
  remove(index: number): number {
    const top = this.height - 1;
    const value = this.get(index);
    if (index < top) this.#set(index, this.get(top));
    if (top % PER_BLOCK === 0) this.blocks.trim(this.#blockOf(top), 1);
    this.blocks.edit(SUPERBLOCK).writeUInt32LE(top, this.#at);
    return value;
  }

  #set(index: number, value: number): void {
    this.blocks.edit(this.#blockOf(index)).writeDoubleLE(value, (index % PER_BLOCK) * 8);
  }

  #blockOf(index: number): number {
    return this.#first + Math.floor(index / PER_BLOCK);
  }
}

function issuedAt(pool: Pool): number {
  return STACKS_AT + pool.stack * 8 + 4;
}

export function allocate(blocks: Transaction, pool: Pool): number {
  const returned = new Stack(blocks, pool.stack);
  if (returned.height > 0) return returned.remove(returned.height - 1);
  const superblock = blocks.edit(SUPERBLOCK);
  const issued = superblock.readUInt32LE(issuedAt(pool));
  if (issued === pool.capacity) throw new FileError('ENOSPC', 'The volume has as many files of this size as it can.');
  superblock.writeUInt32LE(issued + 1, issuedAt(pool));
  return issued;
}

export function free(blocks: Transaction, pool: Pool, number: number): void {
  new Stack(blocks, pool.stack).push(number);
}

/** Not counting the root. */
export function fileCount(blocks: Transaction): number {
  return blocks.read(SUPERBLOCK).readUInt32LE(issuedAt(INODE_POOL)) - new Stack(blocks, INODE_POOL.stack).height;
}

export function usedBlocks(blocks: Transaction): number {
  return blocks.read(SUPERBLOCK).readDoubleLE(0);
}

export function addUsedBlocks(blocks: Transaction, count: number): void {
  blocks.edit(SUPERBLOCK).writeDoubleLE(usedBlocks(blocks) + count, 0);
}
