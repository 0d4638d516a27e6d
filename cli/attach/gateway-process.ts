import { type ChildProcess, fork } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { CloudfsError } from '../../node/api/errors.ts';
import type { VersionId } from '../../node/api/ids.ts';
import { note } from '../output.ts';
import { endOf } from '../processes.ts';
import { type Order, type Report, reportSchema } from './messages.ts';
import { loadFlusherMark, spareFromOomKiller } from './reclaim.ts';

const PROGRAM = fileURLToPath(new URL('gateway-main.js', import.meta.url));

/**
 * The process that holds the kernel's socket. It loads its code at once, and then waits for `serve`. It ends when
 * the kernel disconnects, or with this process if the kernel has not connected.
 */
export class GatewayProcess {
  /** How it ended, as the end of a sentence. */
  readonly ended: Promise<string>;
  onVersion: (version: VersionId) => void = () => undefined;

  private constructor(
    private readonly child: ChildProcess,
    private readonly isFlusher: boolean,
  ) {
    this.ended = endOf(child);
  }

  static async fork(label: string): Promise<GatewayProcess> {
    // An IO flusher's allocations never wait for IO. A child inherits the mark, and so then do all of its threads.
    const mark = await loadFlusherMark();
    const isFlusher = mark(true);
    // In a session of its own, a terminal cannot stop it. The label is there only for a process list.
    const child = fork(PROGRAM, [label], {
      stdio: ['ignore', 'ignore', 2, 'ipc'],
      detached: true,
      env: { MALLOC_ARENA_MAX: '1', ...process.env },
    });
    mark(false);
    return new GatewayProcess(child, isFlusher);
  }

  async serve(order: Order): Promise<Extract<Report, { type: 'ready' }>> {
    const { child } = this;
    const isSpared = await spareFromOomKiller(child.pid ?? 0).then(
      () => true,
      () => false,
    );
    if (!isSpared || !this.isFlusher) {
      note(
        'The device may stall if memory runs out. Guarding it takes Linux 5.6, CAP_SYS_RESOURCE and the package koffi.',
      );
    }
    return new Promise((resolve, reject) => {
      child.on('message', (message) => {
        const report = reportSchema.parse(message);
        if (report.type === 'ready') resolve(report);
        else if (report.type === 'failed') reject(new CloudfsError('failed', report.message));
        else this.onVersion(report.version);
      });
      void this.ended.then((how) => reject(new CloudfsError('failed', `The gateway ${how} while it was starting.`)));
      // If the message cannot be sent the process has ended, and that is reported.
      if (child.connected) child.send(order, () => undefined);
    });
  }
}
