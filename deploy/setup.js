// Installs and builds whatever is out of date. It runs on a fresh clone, so it needs nothing but Node. npm also runs it
// after an install, before it packs, and in its own clone when it installs from a git URL.
import { spawnSync } from 'node:child_process';
import { existsSync, readdirSync, rmSync, statSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import process from 'node:process';

const SOURCES = ['cli', 'node', 'replicator'];
const INSTALLED = 'node_modules/.package-lock.json';
const BUILT = 'dist/.built';
/** Set for the npm that this runs, which runs this again. */
const NESTED = 'SETTING_UP_CLOUDFS';

const changedAt = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? -Infinity;

function fail(message) {
  process.stderr.write(`${message}\n`);
  process.exit(1);
}

function npm(...args) {
  const { status } = spawnSync('npm', args, { stdio: ['ignore', 2, 2], env: { ...process.env, [NESTED]: '1' } });
  if (status !== 0) fail(`\`npm ${args.join(' ')}\` failed. Mend what it reports, and try again.`);
}

if (process.env[NESTED]) process.exit();

const [major, minor] = process.versions.node.split('.').map(Number);
if (major < 20 || (major === 20 && minor < 19)) fail(`CloudFS needs Node 20.19 or newer. This is ${process.version}.`);

// npm prepares its clone with a second global install, which deletes what the first one is unpacking.
if (process.env._PACOTE_NO_PREPARE_ && process.env.npm_config_global === 'true') {
  fail('npm cannot build a git URL in a global install. Run: npm install --global "./$(npm pack --silent URL)"');
}

const justInstalled = ['install', 'ci'].includes(process.env.npm_command);
if (!existsSync('node_modules/.bin/tsc') || (!justInstalled && changedAt(INSTALLED) < changedAt('package-lock.json'))) {
  // The flags of an outer npm come down in the environment.
  npm('install', '--include=dev', '--no-save', '--no-audit', '--no-fund', '--no-global', '--no-dry-run', '--prefix=.');
}

const sources = SOURCES.flatMap((top) => readdirSync(top, { recursive: true }).map((name) => join(top, name)));
// tsc trusts its own record, and would not notice that its output has gone.
if (!existsSync('dist/bin/cloudfs.js')) rmSync('dist', { recursive: true, force: true });
if ([...sources, 'tsconfig.json', 'esbuild.config.js', INSTALLED].some((path) => changedAt(path) > changedAt(BUILT))) {
  // A file that is saved during the build must count as newer than it.
  const startedAt = new Date();
  npm('run', 'build');
  writeFileSync(BUILT, '');
  utimesSync(BUILT, startedAt, startedAt);
}
