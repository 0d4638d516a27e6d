/** The answer to `GET /hold` has a byte this often, which tells a running node from a frozen one. */
export const HOLD_BEAT_MS = 250;
/** How many other holds the node has on the same disk. */
export const OTHER_HOLDS_HEADER = 'cloudfs-other-holds';
