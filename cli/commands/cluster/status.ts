import { connect, listingCommand, type ListingFlags } from '../../definition.ts';
import { FAILED } from '../../errors.ts';
import { print, printJson, printTable, shortId } from '../../output.ts';
import { formatProofAge, printDisks } from '../../tables.ts';

export const status = listingCommand(
  'status',
  "Show the cluster's health. The exit status is 1 if a disk is degraded or unavailable.",
  'status || echo "needs attention"',
).action(async (flags: ListingFlags) => {
  const { call } = await connect(flags);
  const report = await call('status', {});
  const { healthy, hosts, disks, problems } = report;
  if (!healthy) process.exitCode = FAILED;
  if (flags.json) return printJson(report);
  const others = disks.filter(({ health }) => health !== 'healthy');
  print(`Hosts: ${hosts.filter(({ state }) => state === 'up').length} of ${hosts.length} up`);
  print(`Disks: ${disks.length - others.length} of ${disks.length} healthy`);
  const holdUps = hosts.flatMap(({ id, address, holdsFormatBack }) =>
    holdsFormatBack === null ? [] : `${shortId(id)} (${address}) ${holdsFormatBack}`,
  );
  if (holdUps.length > 0) print(`The new format is held back: ${holdUps.join('; ')}`);
  if (others.length > 0) {
    print('');
    printDisks(others);
  }
  const proofs = disks.flatMap(({ id, name, tier }) => (tier ? [[name ?? shortId(id), formatProofAge(tier)]] : []));
  if (proofs.length > 0) {
    print('');
    printTable([['TIERED DISK', 'LAST PROOF BY `cloudfs verify`'], ...proofs]);
  }
  if (problems.length > 0) print(['', ...problems].join('\n'));
});
