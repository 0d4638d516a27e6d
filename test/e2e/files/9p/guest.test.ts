import { expect, test } from 'vitest';
import { type Host, needs } from '../../helpers/cluster.ts';
import { GUEST_LIMIT } from '../../helpers/guest.ts';
import { runGuestScenario } from '../guest-scenario.ts';

const mount = ({ ninepPort }: Host, volume: string, directory: string, ...options: string[]) =>
  `mount -t 9p -o ${[`trans=tcp,port=${ninepPort},aname=${volume},msize=1048576`, ...options]} $HOST ${directory}`;

const epilogue = (mounted: Host, outsider: Host) => `
  step 'locks and open files, across two hosts'
  mkdir /other
  ${mount(outsider, '/work', '/other', 'locktimeout=1')}
  echo kept > /mnt/shared
  mkfifo /tmp/held /tmp/release
  flock /mnt/shared sh -c 'echo > /tmp/held; read line < /tmp/release' &
  read line < /tmp/held
  test "$(flock -n -E 77 /other/shared true; echo $?)" = 77
  test "$(timeout -s KILL 1 flock /other/shared true; echo $?)" = 137
  flock /other/shared true &
  echo > /tmp/release
  wait $!
  exec 8< /mnt/shared
  rm /other/shared
  test "$(cat <&8) $(stat -c %h - <&8)" = 'kept 0'
  exec 8<&-
  for host in mnt other; do (for line in $(seq 20); do echo $line; done >> /$host/log) & done; wait
  test "$(wc -l < /mnt/log)" = 40
  umount /other

  step 'groups, and the modes of access'
  mkdir -m 770 /mnt/team; chgrp 50 /mnt/team
  as_member() { setpriv --reuid=1000 --regid=1000 --groups=50 "$@"; }
  refused 'Permission denied' as_user touch /mnt/team/plan
  as_member sh -c 'touch /mnt/team/plan; chgrp 50 /mnt/team/plan; chmod 2750 /mnt/team/plan'
  test "$(stat -c '%u:%g %a' /mnt/team/plan)" = '1000:50 2750'
  ${mount(outsider, 'work', '/other', 'access=any', 'uname=root')}
  as_member mkdir /other/team/any
  umount /other
  ${mount(outsider, 'work', '/other', 'access=1000', 'uname=1000')}
  as_member mkdir /other/team/single
  refused 'not permitted' ls /other
  umount /other
  test "$(stat -c %u /mnt/team/{any,single} | xargs)" = '0 1000'

  step 'caches, and mount.diod'
  for cache in loose mmap; do
    ${mount(outsider, 'work', '/other', 'cache=$cache', 'posixacl')}
    cp -a /other/odd/hard /other/cached-$cache; cat /tmp/original >> /other/cached-$cache
    umount /other
    cat /mnt/odd/hard /tmp/original | cmp - /mnt/cached-$cache
  done
  diodmount -n $HOST:work /other -o port=${outsider.ninepPort}
  cmp /other/odd/hard /mnt/odd/hard
  df /other
  umount /other

  step 'what cannot be mounted'
  pause disk > /dev/null
  refused 'Wrong medium type' ${mount(mounted, 'disk', '/other')}
  refused 'does not exist' ${mount(mounted, 'nothing', '/other')}
`;

test("Linux's client works through failover, and compares equal", GUEST_LIMIT, async (context) => {
  needs(context, 'diodmount', 'diod');
  const { guest, outsider } = await runGuestScenario(context, mount, epilogue);
  await guest.reaches('disk');
  await outsider.cli('newdisk', '1', '--name', 'disk');
  await guest.resume('disk');
  expect(await guest.succeeds()).toContain('s: done');
});
