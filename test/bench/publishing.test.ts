import { basename, join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { startCluster } from '../e2e/helpers/cluster.ts';
import { fio } from '../e2e/helpers/usage.ts';
import { webServer } from '../e2e/store/web-server.ts';

vi.setConfig({ testTimeout: 600_000 });

const MIB = 512;
const WHOLE = ['--bs=1m', `--size=${MIB}m`];

test('publishing, and reading a clone from a web server on loopback', async () => {
  const { hosts, directory } = await startCluster(1);
  const [host] = hosts;
  const site = join(directory, 'site');
  const server = await webServer(site);
  const rows = {};
  async function measure<Result>(name: string, job: () => Promise<Result>): Promise<Result> {
    const [startedAt, { requests }] = [performance.now(), server];
    const result = await job();
    const seconds = (performance.now() - startedAt) / 1000;
    rows[name] = {
      seconds: seconds.toFixed(2),
      'MiB/s': Math.round(MIB / seconds),
      requests: server.requests - requests,
    };
    return result;
  }

  const disk = await host.cli('newdisk', '1', '--size', '1T');
  await fio(host, disk, '--rw=write', '--iodepth=8', '--refill_buffers', '--buffer_compress_percentage=50', ...WHOLE);
  const url = `${server.url}/${basename(await measure('publish', () => host.cli('publish', disk, site)))}`;
  const clone = await measure('clone', () => host.cli('clone', url, '--replicas', '1'));
  await measure('cold read', () => fio(host, clone, '--rw=read', ...WHOLE));
  await measure('read from the disk cache', () => fio(host, clone, '--rw=read', ...WHOLE));
  await host.restart();
  await measure('fetch', () => host.cli('fetch', clone));
  console.table(rows);
  expect((await host.json('info', clone)).space).toMatchObject({ needsSource: false, liveBytes: MIB * 2 ** 20 });
});
