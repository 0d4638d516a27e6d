import fs from 'node:fs';
import { expect, test } from 'vitest';
import { ROOT } from '../../../node/services/files/file-system.ts';
import { temporaryDirectory } from '../helpers/processes.ts';
import { Random } from '../../sim/random.ts';
import { localFileSystem } from '../../unit/services/files/local.ts';
import { ADMIN, contentOf, entriesOf, expectNoLeak, walk } from '../../unit/services/files/trees.ts';

const SEEDS = Number(process.env.SEEDS ?? 4);
const STEPS = 1500;
const { O_RDONLY, O_WRONLY, O_RDWR, O_CREAT, O_EXCL, O_TRUNC, O_NOFOLLOW } = fs.constants;

const isRoot = process.geteuid() === 0;
const self = { uid: process.geteuid(), gid: process.getegid(), groups: process.getgroups() };
/** Only root can act as others. */
const USERS = isRoot ? [self, { uid: 1001, gid: 2001, groups: [2002] }, { uid: 1002, gid: 2002, groups: [] }] : [self];
const MODES = [0o777, 0o777, 0o777, 0o755, 0o775, 0o1777, 0o2777, 0o6775, 0o4755, 0o666, 0o700, 0o555, 0o733, 0o070];
const NAMES = ['a', 'b', 'c', 'd', 'e', '\xff\n', 'n'.repeat(255)];
/** Around the ends of blocks, and of a file's first pieces. */
const OFFSETS = [0, 0, 100, 4096, 8000, 32_768, 2 ** 20];

function as({ uid, gid, groups }, job) {
  const umask = process.umask(0);
  const isOther = uid !== self.uid;
  if (isOther) {
    process.setgroups(groups);
    process.setegid(gid);
    process.seteuid(uid);
  }
  try {
    return job();
  } finally {
    if (isOther) {
      process.seteuid(self.uid);
      process.setegid(self.gid);
      process.setgroups(self.groups);
    }
    process.umask(umask);
  }
}

async function outcomeOf(job) {
  try {
    return { value: await job() };
  } catch (error) {
    if (!/^E[A-Z]+$/.test(error.code)) throw error;
    return { code: error.code };
  }
}

function describeOurs({ type, mode, uid, gid, links, size }) {
  return type === 'directory' ? { type, mode, uid, gid } : { type, mode, uid, gid, links, size };
}

function describeHosts(status) {
  const type = status.isDirectory() ? 'directory' : status.isFile() ? 'file' : 'symlink';
  return describeOurs({ ...status, type, mode: status.mode & 0o7777, links: status.nlink });
}

/** Makes steps, each a call on the host's file system and the same on a volume. */
class Twins {
  opened = [];

  constructor(volume, base, random) {
    Object.assign(this, { volume, base, random });
  }

  onHost(path) {
    return Buffer.from(`${this.base}/${path.join('/')}`, 'latin1');
  }

  /** Mostly in a directory that exists. */
  path() {
    const path = [];
    do path.push(this.random.chance(0.01) ? 'n'.repeat(256) : this.random.pick(NAMES));
    while (path.length < 5 && this.random.chance(this.peek(path)?.isDirectory() ? 0.6 : 0.03));
    return path;
  }

  peek(path) {
    try {
      return fs.lstatSync(this.onHost(path));
    } catch {
      return undefined;
    }
  }

  /** As the kernel walks a path. Every symbolic link here dangles. */
  async parent(caller, path) {
    let id = ROOT;
    for (const name of path.slice(0, -1)) {
      const { file } = await this.volume.lookup(caller, id, name);
      if (file.type !== 'directory') throw { code: file.type === 'symlink' ? 'ENOENT' : 'ENOTDIR' };
      ({ id } = file);
    }
    await this.volume.lookup(caller, id, '.');
    return [id, path.at(-1)];
  }

  async find(caller, path) {
    return (await this.volume.lookup(caller, ...(await this.parent(caller, path)))).file;
  }

  steps(caller) {
    const { volume, random } = this;
    const [path, other] = [this.path(), this.path()];
    const [here, there] = [this.onHost(path), this.onHost(other)];
    const status = this.peek(path);
    const mode = random.pick(MODES);
    const place = (where = path) => this.parent(caller, where);
    const id = async () => (await this.find(caller, path)).id;
    const set = async (changes) => void (await volume.setAttributes(caller, await id(), changes));
    const create = async (file) => void (await volume.create(caller, ...(await place()), file));
    const [uid, gid] = [random.pick(USERS).uid, random.pick(USERS).gid];
    const seconds = random.below(2e9);
    const time = { seconds, nanoseconds: 0 };
    const access = random.pick([O_RDONLY, O_WRONLY, O_RDWR, O_RDWR]);
    const how = { read: access !== O_WRONLY, write: access !== O_RDONLY, truncate: random.chance(0.1) };
    const flags = access | O_NOFOLLOW | (how.truncate ? O_TRUNC : 0);
    const twin = { caller };
    const opener = (host, ours) => [
      () => void (twin.fd = host()),
      async () => void this.opened.push(Object.assign(twin, { file: await ours(), how })),
    ];
    const follows = status?.isSymbolicLink();
    return {
      mkdir: [() => fs.mkdirSync(here, mode & 0o1777), () => create({ type: 'directory', mode: mode & 0o1777 })],
      symlink: [() => fs.symlinkSync(`no${seconds}`, here), () => create({ type: 'symlink', target: `no${seconds}` })],
      create: opener(
        () => fs.openSync(here, flags | O_CREAT | O_EXCL, mode),
        async () => volume.createOpen(caller, ...(await place()), { type: 'file', mode }, how),
      ),
      open: opener(
        () => fs.openSync(here, flags),
        async () => volume.open(caller, await id(), how),
      ),
      unlink: [() => fs.unlinkSync(here), async () => void (await volume.remove(caller, ...(await place()), 'file'))],
      rmdir: [
        () => fs.rmdirSync(here),
        async () => void (await volume.remove(caller, ...(await place()), 'directory')),
      ],
      rename: [
        () => fs.renameSync(here, there),
        async () => void (await volume.rename(caller, ...(await place()), ...(await place(other)))),
      ],
      // Whether others may link to a file is a setting of the kernel.
      link: (caller.uid === 0 || !status || status.uid === caller.uid) && [
        () => fs.linkSync(here, there),
        async () => void (await volume.link(caller, await id(), ...(await place(other)))),
      ],
      chmod: !follows && [() => fs.chmodSync(here, mode), () => set({ mode })],
      chown: [() => fs.lchownSync(here, uid, gid), () => set({ uid, gid })],
      chgrp: [() => fs.lchownSync(here, -1, gid), () => set({ gid })],
      utimes: [
        () => (fs.lutimesSync(here, seconds, seconds), fs.lstatSync(here).mtimeMs / 1000),
        async () => (
          await set({ accessTime: time, modifyTime: time }),
          (await this.find(caller, path)).modifyTime.seconds
        ),
      ],
      stat: [() => describeHosts(fs.lstatSync(here)), async () => describeOurs(await this.find(caller, path))],
      readlink: [() => fs.readlinkSync(here), async () => (await volume.readLink(await id())).target],
      readdir: !follows && [
        () => fs.readdirSync(here, 'latin1').sort(),
        async () => {
          const { entries } = await volume.list(caller, await id(), 2, 100, false);
          return entries.map(({ name }) => name).sort();
        },
      ],
    };
  }

  stepsThrough({ fd, file, how }) {
    const { random, volume } = this;
    const offset = Math.max(0, random.pick(OFFSETS) + random.pick([0, 0, -1, 1, -random.below(9000)]));
    const length = random.pick([1, 4096, 8192, 1 + random.below(40_000)]);
    const data = Buffer.alloc(length, random.chance(0.2) ? 0 : random.token());
    const { id, type } = file.attributes;
    return {
      write: [() => void fs.writeSync(fd, data, 0, length, offset), async () => void (await file.write(offset, data))],
      read: [
        () => data.toString('latin1', 0, fs.readSync(fd, data, 0, length, offset)),
        async () => (await file.read(offset, length)).data.toString('latin1'),
      ],
      truncate: how.write && [
        () => fs.ftruncateSync(fd, offset),
        async () => void (await file.setAttributes({ size: offset })),
      ],
      fstat: type === 'file' && [
        () => describeHosts(fs.fstatSync(fd)),
        async () => describeOurs(await volume.attributes(id)),
      ],
    };
  }

  close(count) {
    for (const { fd, file } of this.opened.splice(0, count)) {
      fs.closeSync(fd);
      file.close();
    }
  }
}

test(
  'random operations give the results and errors that the host file system gives',
  { timeout: 600_000 },
  async () => {
    const seen = new Set();
    for (let seed = 1; seed <= SEEDS; seed++) {
      const [volume, base, random] = [await localFileSystem(), await temporaryDirectory(), new Random(seed)];
      fs.chmodSync(base, 0o777);
      await volume.setAttributes(ADMIN, ROOT, { mode: 0o777, uid: self.uid, gid: self.gid });
      const twins = new Twins(volume, base, random);
      for (let step = 0; step < STEPS; step++) {
        const through = random.chance(0.35) ? random.pick(twins.opened) : undefined;
        const caller = through?.caller ?? random.pick(USERS);
        const steps = Object.entries(through ? twins.stepsThrough(through) : twins.steps(caller));
        const [name, [host, ours]] = random.pick(steps.filter(([, pair]) => pair));
        const expected = await outcomeOf(() => as(caller, host));
        expect(await outcomeOf(ours), `seed ${seed}, step ${step}: ${name} by ${caller.uid}`).toEqual(expected);
        seen.add(expected.code ?? name);
        twins.close(Math.max(0, twins.opened.length - 5));
      }
      twins.close(Infinity);
      for (const [path, file] of await walk(volume)) {
        const there = Buffer.from(base + path, 'latin1');
        expect(describeOurs(file), `seed ${seed}: ${path}`).toEqual(describeHosts(fs.lstatSync(there)));
        if (file.type === 'symlink') continue;
        fs.chmodSync(there, 0o700);
        if (file.type === 'file') {
          expect((await contentOf(volume, file.id)).equals(fs.readFileSync(there))).toBe(true);
          fs.chmodSync(there, file.mode);
        } else {
          const names = (await entriesOf(volume, file.id)).map(({ name }) => name);
          expect(names.sort()).toEqual(fs.readdirSync(there, 'latin1').sort());
        }
      }
      await expectNoLeak(volume);
      volume.close();
    }
    const errors = ['EACCES', 'EBADF', 'EEXIST', 'EINVAL', 'EISDIR', 'ELOOP', 'ENAMETOOLONG', 'ENOENT', 'ENOTDIR'];
    expect([...seen]).toEqual(
      expect.arrayContaining([...errors, 'ENOTEMPTY', 'EPERM', 'rename', 'rmdir', 'link', 'truncate']),
    );
  },
);
