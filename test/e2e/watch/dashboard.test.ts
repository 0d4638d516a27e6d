import { expect, test } from 'vitest';
import { startCluster, waitFor } from '../helpers/cluster.ts';
import { directoryStore } from '../tier/helpers.ts';
import { openPage, picture } from './browser.ts';

const MARKUP = '<img src=x onerror=alert(1)>';

async function shows(locator, pattern) {
  await waitFor(async () => expect(await locator.innerText()).toMatch(pattern));
}

test('the dashboard is worked by keyboard, follows IO and failures, and asks for a token', async (context) => {
  const cluster = await startCluster([{}, { env: { CLOUDFS_HOST_ZONE: MARKUP } }, {}], await directoryStore());
  const [a, , c] = cluster.hosts;
  const { page, faults } = await openPage(context, a.replicatorUrl);
  const card = (name) => page.getByRole('region', { name, exact: true });
  const press = (role, name) => page.getByRole(role, { name, exact: true }).first().press('Enter');
  const submit = async (name) => {
    await page.keyboard.type(name);
    await page.keyboard.press('Enter');
  };
  const focused = () => page.locator(':focus').innerText();

  await shows(card('Disks'), 'No disks yet');
  await shows(page.getByRole('banner'), /healthy\s+3 of 3 hosts up, 0 disks/);
  await shows(card('Hosts'), MARKUP);
  expect(await page.locator('main img').count()).toBe(0);
  await picture(page, 'empty');

  for (const key of ['Tab', 'Tab', 'Enter']) await page.keyboard.press(key);
  await page.getByRole('dialog', { name: 'New disk' }).waitFor();
  await submit(MARKUP);
  await shows(page.getByRole('dialog').getByRole('alert'), 'a name has 1 to 63 letters');
  await picture(page, 'refused');
  expect(await page.getByLabel('Name').inputValue()).toBe(MARKUP);
  await page.getByLabel('Size').fill('2 G');
  await page.getByLabel('Encrypted').press('Space');
  await page.getByLabel('Name').fill('');
  await submit('vm1');
  await shows(card('Disks'), /vm1 encrypted\s+healthy\s+3\/3\s+2 GiB/);
  expect(await focused()).toBe('New disk');

  await press('link', 'vm1');
  await waitFor(async () => (await focused()) === 'vm1');
  const client = await a.connect('vm1');
  await waitFor(async () => {
    await client.write(0, Buffer.alloc(2 ** 20, 1));
    await client.read(0, 4096);
    expect(await card('IOPS').innerText()).toMatch(/read [1-9].*\s+write [1-9]/);
  });
  await client.flush();

  await press('button', 'Snapshot');
  await submit('clean');
  await press('button', 'Branch vm1@clean');
  await client.write(0, Buffer.alloc(2 ** 20, 2));
  await submit('copy');
  const underSnapshot = card('Snapshots and branches').locator('li li', { hasText: '@clean' }).getByRole('link');
  await shows(underSnapshot, 'copy');
  expect(await (await a.connect('copy')).read(0, 4)).toEqual(Buffer.alloc(4, 1));
  await press('button', 'Measure again');
  await shows(card('Space'), /live data\s+1 MiB[^]*(snapshot clean|branch copy)\s+1 MiB/);
  await picture(page, 'disk');

  await c.kill();
  await shows(card('Replicas'), new RegExp(`${c.address}\\s+voter\\s+offline`));
  await shows(page.getByRole('list', { name: 'Problems' }), 'Disk vm1 has 2 of 3 replicas in sync');
  await press('link', 'All disks');
  await page.getByRole('searchbox').fill('COP');
  await waitFor(async () => expect(await card('Disks').getByRole('link').allInnerTexts()).toEqual(['copy']));
  await page.emulateMedia({ colorScheme: 'dark' });
  await picture(page, 'degraded');
  await page.setViewportSize({ width: 390, height: 720 });
  await waitFor(async () => expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(390));

  const { token } = await a.json('token', '--read-only');
  await a.kill();
  await shows(page.getByRole('alert'), /does not answer.*This is how things stood at/);
  await picture(page, 'unreachable');
  await page.setViewportSize({ width: 1200, height: 720 });
  a.options.env.CLOUDFS_ACCESS_TRUST_LOOPBACK = 'false';
  await a.start();
  await page.locator('input[type=password]:focus').waitFor();
  expect(await page.getByRole('main').innerText()).not.toContain('vm1');
  await submit('a-guess');
  await shows(page.getByRole('alert'), "The token is not one of this cluster's");
  await picture(page, 'token');
  await page.getByLabel('Token', { exact: true }).fill('');
  await submit(token);
  await press('button', 'Snapshot copy');
  await submit('mine');
  await shows(page.getByRole('dialog').getByRole('alert'), 'This token is read-only');
  await page.keyboard.press('Escape');
  await press('button', 'Forget token');
  await card('This host needs a token').waitFor();
  expect(faults).toEqual([]);

  // The policy is in force, and a breach would have been noticed.
  await expect(page.evaluate(`document.body.innerHTML = '${MARKUP}'`)).rejects.toThrow('TrustedHTML');
  await waitFor(() => faults.includes('require-trusted-types-for'));
});
