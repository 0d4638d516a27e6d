import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { output } from './processes.ts';

/** The space that a host's replicas and database take on disk. */
export async function storedBytes(host) {
  // A file that is collected while du looks at it makes du fail, but the total still stands.
  const lines = await output([
    'sh',
    '-c',
    'du -scB1 "$@" 2>/dev/null; true',
    'du',
    join(host.data, 'disks'),
    join(host.data, 'level'),
  ]);
  return parseInt(lines.split('\n').at(-1));
}

/** A number from a file such as /proc/PID/status, for a host's node. */
export function procField(host, file, field) {
  return Number(
    new RegExp(`^${field}:\\s*(\\d+)`, 'm').exec(readFileSync(`/proc/${host.pid('node')}/${file}`, 'utf8'))[1],
  );
}

/** Runs fio on incompressible data, and gives its report on each job. */
export async function runFio(flags: string[], env?: NodeJS.ProcessEnv) {
  const text = await output(['fio', '--output-format=json', '--refill_buffers', '--randrepeat=0', ...flags], { env });
  return JSON.parse(text.slice(text.indexOf('{'))).jobs;
}

/** Runs one job on a disk, and gives its operations a second. */
export async function fio(host, disk, ...flags) {
  const target = ['--ioengine=nbd', `--uri=${host.nbdUrl(disk)}`];
  const [{ read, write, trim }] = await runFio(['--name=job', ...target, '--norandommap', ...flags]);
  return Math.round(read.iops + write.iops + trim.iops);
}
