import { useEffect, useState } from 'preact/hooks';

const TIMEOUT_MS = 20_000;

export interface Asked<Value> {
  /** The last good answer. It stays while later attempts fail. */
  value?: Value;
  answeredAt?: Date;
  error?: Error;
  isBusy: boolean;
  again: () => void;
}

/** Asks once, or with `everyMs` over and over while the page can be seen. */
export function useAsked<Value>(ask: (signal: AbortSignal) => Promise<Value>, everyMs?: number): Asked<Value> {
  const [state, setState] = useState<Omit<Asked<Value>, 'again'>>({ isBusy: true });
  const [round, setRound] = useState(0);
  useEffect(() => {
    const stop = new AbortController();
    let timer: number | undefined;
    const attempt = async (): Promise<void> => {
      try {
        const limits = everyMs === undefined ? [] : [AbortSignal.timeout(TIMEOUT_MS)];
        const value = await ask(AbortSignal.any([stop.signal, ...limits]));
        if (!stop.signal.aborted) setState({ value, answeredAt: new Date(), isBusy: false });
      } catch (cause) {
        const error = cause instanceof Error ? cause : new Error(String(cause));
        if (!stop.signal.aborted) setState((last) => ({ ...last, error, isBusy: false }));
      }
      if (!stop.signal.aborted && everyMs !== undefined) timer = setTimeout(whenSeen, everyMs);
    };
    const whenSeen = (): void => {
      if (document.hidden) document.addEventListener('visibilitychange', whenSeen, { once: true, signal: stop.signal });
      else void attempt();
    };
    setState((last) => ({ ...last, isBusy: true }));
    void attempt();
    return () => {
      stop.abort();
      clearTimeout(timer);
    };
  }, [round]);
  return { ...state, again: () => setRound((last) => last + 1) };
}
