import { writeSync } from 'node:fs';
import { isatty } from 'node:tty';
import { LRUCache } from 'lru-cache';
import { pino, type LevelWithSilent, type Logger } from 'pino';
import { prettyFactory } from 'pino-pretty';

export type { Logger };

const STANDARD_ERROR = 2;
const REPEAT_AFTER_MS = 60_000;
const MAX_RECENT_WARNINGS = 256;

function writeOrDrop(line: string): void {
  const bytes = Buffer.from(line);
  try {
    for (let done = 0; done < bytes.length;) done += writeSync(STANDARD_ERROR, bytes, done);
  } catch {
    // A full disk or a closed pipe must not stop the host, and there is nowhere to report it.
  }
}

/** Logs to standard error: lines of JSON, or readable text on a terminal. */
export function createLogger(name: string, level: LevelWithSilent = 'info'): Logger {
  const options = { name, level, base: { pid: process.pid }, timestamp: pino.stdTimeFunctions.isoTime };
  if (!isatty(STANDARD_ERROR)) return pino(options, { write: writeOrDrop });
  const pretty = prettyFactory({ ignore: 'pid', singleLine: true, translateTime: 'SYS:HH:MM:ss' });
  return pino(options, { write: (line) => writeOrDrop(pretty(line)) });
}

const recentWarnings = new WeakMap<Logger, LRUCache<string, true>>();

/** For faults that come back with every retry: says the same thing at most once a minute. */
export function warnRarely(logger: Logger, message: string): void {
  const recent = recentWarnings.get(logger) ?? new LRUCache({ max: MAX_RECENT_WARNINGS, ttl: REPEAT_AFTER_MS });
  recentWarnings.set(logger, recent);
  if (recent.has(message)) return;
  recent.set(message, true);
  logger.warn(message);
}
