import { existsSync, readFileSync } from 'node:fs';
import { mkdir, readdir, symlink, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { output, Program, temporaryDirectory } from '../helpers/cluster.ts';
import { reservePorts } from '../helpers/ports.ts';

const ROOT = fileURLToPath(new URL('../../..', import.meta.url));

/** test/rigs/install does the same with a real `npm install`, which needs a registry and some minutes. */
test('the package holds only what it needs, and its demo runs with no development package', async () => {
  const directory = await temporaryDirectory();
  // A copy with no scripts, since packing would otherwise build in a tree that other tests are running from.
  const manifest = JSON.parse(readFileSync(`${ROOT}/package.json`, 'utf8'));
  await mkdir(`${directory}/tree`);
  const tops = (await readdir(ROOT)).filter((name) => !/^(node_modules|\.git|cloudfs-.*)$/.test(name));
  await output(['cp', '-r', ...tops, `${directory}/tree`], { cwd: ROOT });
  await writeFile(`${directory}/tree/package.json`, JSON.stringify({ ...manifest, scripts: {} }));
  const tarball = await output(['npm', 'pack', '--silent', '--offline', './tree'], { cwd: directory });
  const files = (await output(['tar', '-xvf', tarball], { cwd: directory })).replaceAll('package/', '').split('\n');

  const needed =
    /^(package\.json|README\.md|dist\/(bin|replicator\/dashboard)\/[^/]*|deploy\/(?!setup|Dockerfile|compose).*)$/;
  expect(files.filter((file) => !needed.test(file))).toEqual([]);
  expect(files).toEqual(expect.arrayContaining(['deploy/format-and-mount', 'deploy/cloudfs-attach@.service']));

  for (const name of Object.keys({ ...manifest.dependencies, ...manifest.optionalDependencies })) {
    const [installed, link] = [join(ROOT, 'node_modules', name), join(directory, 'node_modules', name)];
    await mkdir(dirname(link), { recursive: true });
    if (existsSync(installed)) await symlink(installed, link);
  }
  const programs = files.filter((file) => /^dist\/bin\/(cloudfs|supervised|gateway)\.js$/.test(file));
  expect(programs).toHaveLength(3);
  const port = await reservePorts();
  const command = join(directory, 'package', manifest.bin.cloudfs);
  const ports = ['--port', `${port}`, '--nbd-port', `${port + 2}`];
  await new Program([command, 'demo', '--hosts', '1', ...ports], { cwd: directory }).printed('Ctrl-C');
  expect(await output([command, 'ls', '--host', `127.0.0.1:${port}`])).toContain('demo');
  for (const path of ['', 'assets/main.js', 'assets/main.css']) {
    expect((await fetch(`http://127.0.0.1:${port + 1}/${path}`)).status).toBe(200);
  }
});
