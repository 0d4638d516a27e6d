import { randomBytes } from 'node:crypto';
import type { Token } from './ids.ts';

export function randomToken(): Token {
  return randomBytes(8).toString('hex');
}
