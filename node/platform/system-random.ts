import { randomBytes } from 'node:crypto';
import type { Random } from './platform.ts';

export const systemRandom: Random = { token: () => randomBytes(8).toString('hex'), fraction: () => Math.random() };
