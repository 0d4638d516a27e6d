import * as z from 'zod';
import { clusterProcedures, type ClusterProcedures } from '../../node/api/cluster-procedures.ts';

const TOKEN_KEY = 'cloudfs-token';

const refusalSchema = z.object({ message: z.string() });

/** The host wants a token, or a better one. */
export class NeedsToken extends Error {}

/** It lasts as long as the tab, and never appears in a URL. */
export const token = {
  get: (): string | null => sessionStorage.getItem(TOKEN_KEY),
  set: (text: string): void => sessionStorage.setItem(TOKEN_KEY, text),
  forget: (): void => sessionStorage.removeItem(TOKEN_KEY),
};

type Outputs = { [Name in keyof ClusterProcedures]: z.output<ClusterProcedures[Name]['output']> };
const answers: { [Name in keyof Outputs]: { output: z.ZodType<Outputs[Name]> } } = clusterProcedures;

/** Calls the host that served the page. Every failure has a message for a person. */
export async function call<Name extends keyof ClusterProcedures>(
  name: Name,
  input: z.input<ClusterProcedures[Name]['input']>,
  signal?: AbortSignal,
): Promise<Outputs[Name]> {
  const headers = new Headers({ 'content-type': 'application/json' });
  if (token.get() !== null) headers.set('authorization', `Bearer ${token.get()}`);
  const response = await fetch(`api/${name}`, { method: 'POST', headers, body: JSON.stringify(input), signal }).catch(
    () => Promise.reject(new Error(`${location.host} does not answer. Check that host, or open another's dashboard.`)),
  );
  const body: unknown = await response.json().catch(() => undefined);
  if (!response.ok) {
    const message = refusalSchema.safeParse(body).data?.message ?? `The host answered with status ${response.status}.`;
    throw response.status === 401 || response.status === 403 ? new NeedsToken(message) : new Error(message);
  }
  const parsed = answers[name].output.safeParse(body);
  if (parsed.success) return parsed.data;
  throw new Error('The host gave an answer that this page does not know. If it was upgraded, reload the page.');
}
