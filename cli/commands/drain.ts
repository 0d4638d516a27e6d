import { clusterCommand, connect, type ClusterFlags } from '../definition.ts';
import { hostLabel, note } from '../output.ts';
import { NO_WAIT_FLAG, waitUntilDone, type WaitFlag } from '../waiting.ts';

export const drain = clusterCommand(
  'drain <HOST>',
  'Move every replica off a host, and place no more there. Draining a host that is gone writes it off.',
  'drain 10.0.0.3',
)
  .option('--undo', 'let the host take replicas again')
  .option(...NO_WAIT_FLAG)
  .action(async (host: string, flags: ClusterFlags & WaitFlag & { undo?: boolean }) => {
    const connection = await connect(flags);
    const drained = await connection.call('drain', { host, undo: flags.undo });
    if (flags.undo) return note(`Host ${hostLabel(drained)} takes replicas again.`);
    if (flags.wait) await waitUntilDone(connection, { host: drained.host });
    note(`Host ${hostLabel(drained)} is ${flags.wait ? 'drained' : 'being drained'}.`);
  });
