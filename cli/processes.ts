import type { ChildProcess } from 'node:child_process';

/** How the process ended, as the end of a sentence. */
export function endOf(child: ChildProcess): Promise<string> {
  return new Promise((resolve) => {
    child.on('error', (error) => resolve(`could not be run (${error.message})`));
    child.on('close', (code, signal) => resolve(signal ? `died of ${signal}` : `ended with status ${code}`));
  });
}
