/**
 * Aborts when the process is asked to stop, or loses the parent that holds its IPC channel. Repeats are ignored:
 * npm passes on a Ctrl-C that the terminal has already sent.
 */
export function stopSignal(): AbortSignal {
  const controller = new AbortController();
  const stop = (): void => controller.abort(new Error('Interrupted.'));
  for (const event of ['SIGINT', 'SIGTERM', 'SIGHUP', 'disconnect']) process.on(event, stop);
  process.channel?.unref();
  if (process.send && !process.connected) stop();
  return controller.signal;
}

export function whenAborted(signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => (signal.aborted ? resolve() : signal.addEventListener('abort', () => resolve())));
}
