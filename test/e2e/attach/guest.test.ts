import { realpathSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { KEY, needs, startCluster, temporaryDirectory } from '../helpers/cluster.ts';
import { bootGuest, GUEST_LIMIT, needsGuest } from '../helpers/guest.ts';

const ROOT = realpathSync(fileURLToPath(new URL('../../..', import.meta.url)));

const MODULES = realpathSync(`${ROOT}/node_modules`);

const FUNCTIONS = `
  trap 'echo "line $LINENO failed: $BASH_COMMAND"; tail -n 20 /tmp/*.log; dmesg | tail' ERR; set -E
  # Optimising code costs an emulated processor more than it gains.
  cloudfs=(node --no-opt --liftoff-only --wasm-lazy-compilation --single-threaded-gc '${ROOT}/dist/bin/cloudfs.js')
  await() { until "$@"; do sleep 0.1; done; }
  field() { sed -n "s/.*\\"$2\\": \\"\\?\\([^\\",]*\\).*/\\1/p" /dev/cloudfs/$1.info; }
  ended() { ! kill -0 $1 2>/dev/null; }
  ready() { [ -s /tmp/$1.out ] || ended $2; }
  fails() { local status=0; "$@" || status=$?; [ $status = 1 ]; }
  attach() { "\${cloudfs[@]}" attach "$@" > /tmp/$1.out 2> /tmp/$1.log & }
  cat > /tmp/hook <<'HOOK'
#!/bin/sh
echo "$1 $CLOUDFS_NAME $CLOUDFS_DEVICE \${CLOUDFS_SNAPSHOT:-}\${CLOUDFS_KEY:-}" >> "/tmp/$CLOUDFS_NAME.events"
exec '${ROOT}/deploy/format-and-mount'
HOOK
  chmod +x /tmp/hook
`;

test('attach makes a device that outlives its node, runs hooks and obeys signals', GUEST_LIMIT, async (context) => {
  needsGuest(context);
  needs(context, 'nbd-client', 'nbd-client');
  const [host] = (await startCluster(1, { separate: true })).hosts;
  const { disk: fresh } = await host.api('newdisk', { name: 'fresh', size: 2 ** 26, replicas: 1 });

  const script = `${FUNCTIONS}
    export CLOUDFS_HOST=$HOST:${host.port} CLOUDFS_KEY='${KEY}' CLOUDFS_PEER_ENCRYPTION=never
    attach fresh --hook /tmp/hook; pid=$!
    await ready fresh $pid
    [ "$(cat /tmp/fresh.out)" = /dev/cloudfs/${fresh} ]
    device=$(realpath /dev/cloudfs/fresh)
    [ -b $device -a $device = "$(field ${fresh} device)" -a $pid = "$(field ${fresh} pid)" ]
    mount=/mnt/cloudfs/fresh
    gateway=$(cat /proc/$pid/task/$pid/children | tr -d ' ')
    [ "$(cat /proc/$gateway/oom_score_adj) $(cat /sys/block/\${device#/dev/}/bdi/max_ratio)" = '-1000 20' ]
    # PF_MEMALLOC_NOIO, on each of the gateway's threads and not on attach.
    flusher() { (( $(cut -d' ' -f9 $1/stat) & 0x80000 )); }
    for thread in /proc/$gateway/task/*; do flusher $thread; done
    fails flusher /proc/$pid
    echo "attached $SECONDS"

    head -c 512K /dev/urandom > /tmp/data
    cp /tmp/data $mount/before
    sync
    echo 200 > /sys/block/\${device#/dev/}/queue/io_timeout
    pause running
    dd if=/tmp/data of=$mount/during conv=fsync status=none & writer=$!
    stuck() { dmesg | grep 'Possible stuck request' > /dev/null; }
    await stuck
    pause waiting
    wait $writer
    echo 30000 > /sys/block/\${device#/dev/}/queue/io_timeout

    echo 'only in the page cache' > $mount/note
    kill -USR1 $pid
    await grep -q snapshot /tmp/fresh.events
    branch=$(pause snapshot)
    [ "$(field ${fresh} version)" != ${fresh} ]
    attach $branch --hook /tmp/hook; copy=$!
    echo "snapshot $SECONDS"

    exec 3< $device
    kill -HUP $pid
    await grep -q 'stays attached' /tmp/fresh.log
    grep "process $$ has it open" /tmp/fresh.log
    exec 3<&-
    "\${cloudfs[@]}" detach fresh
    wait $pid
    cat /tmp/fresh.events
    echo "detached $SECONDS"

    await ready $branch $copy
    cat /tmp/copy.events /mnt/cloudfs/copy/note
    copy_gateway=$(cat /proc/$copy/task/$copy/children | tr -d ' ')
    kill -KILL $copy
    cmp /tmp/data /mnt/cloudfs/copy/before
    cmp /tmp/data /mnt/cloudfs/copy/during
    umount /mnt/cloudfs/copy
    e2fsck -fn /dev/cloudfs/copy
    "\${cloudfs[@]}" detach copy
    await ended $copy_gateway
    [ -z "$(ls -A /dev/cloudfs)" ]
    fails grep -q nbd /proc/mounts
    dmesg > /tmp/dmesg
    fails grep -E 'I/O error.*(WRITE|FLUSH)|EXT4-fs error' /tmp/dmesg
    echo "end $SECONDS"
  `;
  const guest = bootGuest(await temporaryDirectory(), script, [ROOT, MODULES]);
  await guest.reaches('running');
  await host.kill('node');
  await guest.resume('running');
  await guest.reaches('waiting');
  await host.start('node');
  await guest.resume('waiting');
  await guest.reaches('snapshot');
  const [{ name }] = (await host.api('info', { disk: fresh })).pins;
  const copy = (await host.api('branch', { rev: `fresh@${name}`, name: 'copy' })).disk;
  await guest.resume('snapshot', copy);

  const printed = await guest.succeeds();
  console.log(printed);
  const events = (disk: string) => printed.match(new RegExp(`^\\w+(?= \\w+ /dev/cloudfs/${disk} )`, 'gm'));
  expect(events(fresh)).toEqual(['create', 'open', 'snapshot', 'close']);
  expect(events(copy)).toEqual(['open']);
  expect(printed).toContain(`snapshot fresh /dev/cloudfs/${fresh} ${name}\n`);
  expect(printed).toContain('only in the page cache');
});
