import { Command } from 'commander';
import { hosts } from './commands/hosts.ts';
import { info } from './commands/info.ts';
import { ls } from './commands/ls.ts';
import { newdisk } from './commands/newdisk.ts';
import { node } from './commands/node.ts';
import { replicator } from './commands/replicator.ts';
import { status } from './commands/status.ts';
import { up } from './commands/up.ts';

export function createProgram(): Command {
  const program = new Command('cloudfs').exitOverride();
  for (const command of [up, node, replicator, newdisk, ls, info, hosts, status])
    program.addCommand(command.exitOverride());
  return program;
}
