const PROGRESS_EVERY_MS = 100;
const CLEAR_LINE = '\r\x1b[K';
const SHORT_ID_DIGITS = 12;

let progressShownAt: number | undefined;

function clearProgress(): void {
  if (progressShownAt !== undefined) process.stderr.write(CLEAR_LINE);
  progressShownAt = undefined;
}

/** One line that rewrites itself, on a terminal only. Any other output removes it. */
export function showProgress(line: string): void {
  const now = performance.now();
  if (!process.stderr.isTTY || now - (progressShownAt ?? -Infinity) < PROGRESS_EVERY_MS) return;
  progressShownAt = now;
  process.stderr.write(CLEAR_LINE + line.slice(0, (process.stderr.columns || 80) - 1));
}

/** A result, for standard output. */
export function print(text: string): void {
  clearProgress();
  process.stdout.write(`${text}\n`);
}

/** Anything else. */
export function note(text: string): void {
  clearProgress();
  process.stderr.write(`${text}\n`);
}

export function printJson(value: unknown): void {
  print(JSON.stringify(value, null, 2));
}

export function printTable(rows: string[][]): void {
  const widths: number[] = [];
  for (const row of rows) row.forEach((cell, column) => (widths[column] = Math.max(widths[column] ?? 0, cell.length)));
  const lines = rows.map((row) => row.map((cell, column) => cell.padEnd(widths[column] ?? 0)).join('  '));
  print(lines.map((line) => line.trimEnd()).join('\n'));
}

export function shortId(id: string): string {
  return id.slice(0, SHORT_ID_DIGITS);
}

export function diskLabel({ disk, name }: { disk: string; name: string | null }): string {
  return name ?? shortId(disk);
}

export function hostLabel({ host, address }: { host: string; address: string }): string {
  return address || shortId(host);
}

/** In the form that `DISK@TIME` takes. */
export function formatTime(timeMs: number): string {
  return new Date(timeMs).toISOString().replace(/\.\d+/, '');
}

export function counted(count: number, noun: string): string {
  return `${count.toLocaleString('en')} ${noun}${count === 1 ? '' : 's'}`;
}

/** Text as one word of a shell command that is printed for the user to run. */
export function shellWord(text: string): string {
  return /^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`;
}
