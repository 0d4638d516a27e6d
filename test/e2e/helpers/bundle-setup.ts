import { execFileSync } from 'node:child_process';
import { statSync } from 'node:fs';

const changedAt = (path: string) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? -Infinity;

/** Vitest's global set-up. Tests run the bundle, which a bare `tsc` leaves behind the times. */
export default function setUp(): void {
  if (changedAt('dist/.tsbuildinfo') <= changedAt('dist/bin/LICENCES.txt')) return;
  execFileSync(process.execPath, ['esbuild.config.js'], { stdio: 'inherit' });
}
