import { expect, onTestFinished, test, vi } from 'vitest';
import { Gossiper } from '../../../../replicator/hosts/gossip.ts';
import { story } from '../../story.ts';

const SIZE = 2 ** 20;

test('a host that has not joined yet does not call the cluster healthy', () =>
  story({ hosts: 2 }, async (cluster, first, second) => {
    await cluster.startReplicators();
    first.cutPower();
    second.wipe();
    await second.start();
    await second.replicator.start();
    const status = await second.replicator.command('status');
    expect(status).toMatchObject({ healthy: false, problems: [expect.stringContaining('has not joined')] });
  }));

test('nor does one that was restarted between its first greeting and its first gossip', () =>
  story({ hosts: 3 }, async (cluster, first, second, third) => {
    await cluster.startReplicators();
    third.cutPower();
    second.wipe();
    const exchange = vi.spyOn(Gossiper.prototype, 'exchange').mockRejectedValue(new Error('lost'));
    onTestFinished(() => exchange.mockRestore());
    await second.start();
    await second.replicator.start();
    second.replicator.kill();
    await second.replicator.start();
    expect(await second.replicator.command('status')).toMatchObject({
      healthy: false,
      hosts: [{ id: first.id }, { id: second.id }],
      problems: [expect.stringContaining('still learning')],
    });
  }));

test('a disk is not overlooked when its host is down and the others have forgotten it', () =>
  story({ hosts: 2 }, async (cluster, holder, other) => {
    await cluster.create([holder], SIZE);
    await cluster.startReplicators();
    holder.cutPower();
    other.replicator.kill();
    await other.replicator.start();
    expect(await other.replicator.command('status')).toMatchObject({ healthy: false, disks: [] });
    await other.replicator.command('drain', { host: holder.id });
    expect(await other.replicator.command('status')).toMatchObject({ healthy: true });
  }));

test('a mirror that has passed the survivor of a force is shown as stuck, and is no damage to its source', () =>
  story({ hosts: 4 }, async (cluster, a, b, survivor, mirror) => {
    const disk = await cluster.create([a, b, survivor], SIZE);
    await cluster.startReplicators();
    await a.replicator.command('mirror', { disk, host: mirror.id });
    survivor.kill();
    await cluster.write(a, disk, 0, cluster.bytes(8192));
    const endOn = ({ node }) => node.replicas.get(disk).volume?.state.end;
    await cluster.until(() => endOn(mirror) === endOn(a));
    for (const machine of [a, b]) machine.cutPower();
    await survivor.start();
    await survivor.replicator.command('force', { disk });
    await cluster.write(survivor, disk, 0, cluster.bytes(65536));
    const problems = async () => (await mirror.replicator.command('status')).problems.join();
    await cluster.until(async () => /is stuck. The disk has been forced/.test(await problems()));
  }));
