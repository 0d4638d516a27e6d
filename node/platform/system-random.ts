import { randomToken } from '../api/random-token.ts';
import type { Random } from './platform.ts';

export const systemRandom: Random = { token: randomToken, fraction: () => Math.random() };
