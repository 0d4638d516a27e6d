import type { VNode } from 'preact';
import { useEffect, useRef } from 'preact/hooks';
import { token } from './api.ts';
import { fieldsOf } from './form.tsx';
import { Card, Failure } from './parts.tsx';

export function SignIn({ refusal, isBusy, onToken }: { refusal: Error; isBusy: boolean; onToken: () => void }): VNode {
  const input = useRef<HTMLInputElement>(null);
  useEffect(() => input.current?.focus(), []);
  return (
    <div class="narrow">
      <Card title="This host needs a token">
        <form
          onSubmit={(event) => {
            event.preventDefault();
            token.set(fieldsOf(event.currentTarget)('token'));
            onToken();
          }}
        >
          <p class="muted">
            Run <code>cloudfs token</code> on any host, and paste what it prints. It is kept until this tab is closed.
          </p>
          {!isSecureContext && (
            <p class="notice warn">
              This connection is not encrypted, so the token could be overheard. If the host has a certificate, open it
              with https://.
            </p>
          )}
          <label>
            Token
            <input ref={input} name="token" type="password" autocomplete="off" pattern="\s*[!-~]+\s*" required />
          </label>
          {token.get() !== null && !isBusy && <Failure error={refusal} />}
          <footer>
            <button class="main">Sign in</button>
          </footer>
        </form>
      </Card>
    </div>
  );
}
