/** The index of the last of `count` ascending keys that is at most `key`, or -1. */
export function lastAtMost(count: number, keyAt: (index: number) => number | undefined, key: number): number {
  let low = 0;
  let high = count;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if ((keyAt(middle) ?? Infinity) <= key) low = middle + 1;
    else high = middle;
  }
  return low - 1;
}
