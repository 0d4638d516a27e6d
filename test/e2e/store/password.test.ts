import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { startCluster, temporaryDirectory } from '../helpers/cluster.ts';
import { listed, open } from './stores.ts';

const [OLD, NEW] = ['the password before', 'the pässword after'];

test('change-password rewrites no data; running hosts go on, and only the new password restores', async () => {
  const url = `file://${await temporaryDirectory()}`;
  const settings = (password: string) => ({ env: { CLOUDFS_STORE_URL: url, CLOUDFS_STORE_PASSWORD: password } });
  const { hosts } = await startCluster(2, settings(OLD));
  const disk = await hosts[0].cli('newdisk', '1', '--size', '4M', '--tier');
  const [client, data] = [await hosts[0].connect(disk), randomBytes(2 ** 20)];
  await client.write(0, data);
  await client.flush();
  await hosts[0].cli('tier', disk, '--wait');
  const store = open({ url, env: {} });
  const before = await listed(store);

  for (const input of ['', ' \n', 'two\nlines\n']) {
    expect((await hosts[0].run(['change-password'], { input })).status).toBe(2);
  }
  const changed = await hosts[0].run(['change-password'], { input: `${NEW}\r\n` });
  expect(changed).toMatchObject({ status: 0, stdout: '', stderr: expect.stringContaining('on every host') });
  const after = await listed(store);
  const gone = before.filter((name) => !after.includes(name));
  expect(gone).toEqual(before.filter((name) => name.startsWith('keys/')));
  expect(await hosts[1].cli('restore')).toContain(disk.slice(0, 12));

  const [stale, fresh] = await Promise.all(
    [OLD, NEW].map(async (word) => (await startCluster(1, settings(word))).hosts[0]),
  );
  const refused = await stale.run(['restore', disk, '--replicas', '1']);
  expect(refused).toMatchObject({ status: 1, stderr: expect.stringContaining(`The password for ${url} is wrong`) });
  const restored = await fresh.connect(await fresh.cli('restore', disk, '--replicas', '1'));
  expect((await restored.read(0, data.length)).equals(data)).toBe(true);
  const said = [...hosts, stale, fresh].map(({ log }) => log).join('') + changed.stderr + refused.stderr;
  expect(said).not.toMatch(new RegExp(`${OLD}|${NEW}`));
});
