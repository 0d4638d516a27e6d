import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, rename, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { TestContext } from 'vitest';
import { atEnd } from './lifetime.ts';
import { skipUnless } from './needs.ts';
import { output, run } from './processes.ts';

const COMMIT = 'd00fab1c985b3de2da81e5a3c056b9c544d8f7a0';
const ROOT = fileURLToPath(new URL('../../../', import.meta.url));
/** A build in here finds the checkout's packages. */
const CACHE = join(ROOT, 'node_modules/.cache');
const SOURCES = ['cli', 'node', 'replicator', 'package.json', 'tsconfig.json', 'esbuild.config.js'];

async function build(target: string): Promise<void> {
  await mkdir(CACHE, { recursive: true });
  const cwd = await mkdtemp(`${target}-`);
  atEnd(() => rm(cwd, { recursive: true, force: true }));
  await output(['git', 'archive', '--output', join(cwd, 'source.tar'), COMMIT, ...SOURCES], { cwd: ROOT });
  await output(['tar', '-xf', 'source.tar'], { cwd });
  // The release imports `level`, which on Node is only another name for `classic-level`.
  await mkdir(join(cwd, 'node_modules/level'), { recursive: true });
  await writeFile(join(cwd, 'node_modules/level/index.js'), "exports.Level = require('classic-level').ClassicLevel;\n");
  await output([process.execPath, join(ROOT, 'node_modules/typescript/bin/tsc'), '--noCheck'], { cwd });
  await output([process.execPath, 'esbuild.config.js'], { cwd });
  await rename(cwd, target);
}

/** The `cloudfs` command of the last release, which is built on first use. */
export async function releasedProgram(context: Pick<TestContext, 'skip'>): Promise<string[]> {
  const directory = join(CACHE, `cloudfs-${COMMIT}`);
  if (!existsSync(directory)) {
    const { status } = await run(['git', 'cat-file', '-e', COMMIT], { cwd: ROOT });
    skipUnless(
      context,
      status === 0,
      `The released commit ${COMMIT} is missing. Use git, and a clone with all its history.`,
    );
    await build(directory);
  }
  return [process.execPath, join(directory, 'dist/bin/cloudfs.js')];
}
