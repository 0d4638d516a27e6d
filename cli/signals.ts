const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'];
/** npm passes on a Ctrl-C that the terminal has already sent, so one key press may come twice. */
const ECHO_MS = 1000;

/**
 * Aborts when the process is asked to stop, or loses the parent that holds its IPC channel. A later signal ends
 * the process at once.
 */
export function stopSignal(): AbortSignal {
  const controller = new AbortController();
  const stop = (): void => {
    controller.abort(new Error('Interrupted.'));
    setTimeout(() => SIGNALS.forEach((signal) => process.off(signal, stop)), ECHO_MS);
  };
  for (const event of [...SIGNALS, 'disconnect']) process.on(event, stop);
  process.channel?.unref();
  if (process.send && !process.connected) stop();
  return controller.signal;
}

export function whenAborted(signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => (signal.aborted ? resolve() : signal.addEventListener('abort', () => resolve())));
}
