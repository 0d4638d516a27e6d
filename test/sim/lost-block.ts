import { HEADER_BYTES } from '../../node/engine/log/segment.ts';
import { tolerate } from './calls.ts';
import { Client } from './client.ts';
import { Violation } from './layout.ts';
import { copiesOf, hasItsCopies } from './truth.ts';

/** Flips a bit of the last block that was written, on every replica. */
function rotEverywhere(world, disk) {
  const { log, voters } = copiesOf(world, disk);
  const address = world.model.durableAt(disk.id, log.version) - 100;
  const startOf = (path) => parseInt(path.slice(-18, -4), 16);
  for (const machine of voters) {
    const { directory } = machine.node.replicas.get(disk.id).storage;
    const logs = machine.disk.filePaths().filter((path) => path.startsWith(directory) && path.endsWith('.log'));
    const path = logs.sort().findLast((each) => startOf(each) <= address);
    if (!path) return false;
    machine.disk.rot(path, address - startOf(path) + HEADER_BYTES);
  }
  return true;
}

/** A block that is lost on every replica is named, costs only itself, stops no rebuild, and is cured by a write. */
export async function loseBlock(world, disk) {
  const { operator, recovery, random, machines } = world;
  const demandNamed = async () => {
    const { healthy, problems, disks } = await operator.run('status', {});
    const { health } = disks.find(({ id }) => id === disk.id);
    if (healthy || health === 'healthy' || !problems.some((problem) => problem.includes('at offset 8192')))
      throw new Violation(`Status hides a lost block: the disk is ${health}. ${problems.join(' ')}`);
  };
  const client = new Client(world, disk, random.pick(machines));
  await client.open();
  await client.write(16, 8);
  await client.flush();
  await recovery.demandWhole();
  world.hasLostBlock = true;
  if (!rotEverywhere(world, disk)) throw new Violation('A replica lacks the segment of its last write.');
  await operator.run('scrub', { disk: disk.id });
  await demandNamed();

  const { voters } = copiesOf(world, disk);
  // A mirror that has been asked for may not have begun its copy yet, and takes the host all the same.
  const isFree = ({ id, node }) => !node.replicas.get(disk.id) && !operator.drained.has(id) && !disk.mirrors[id];
  const spare = machines.find(isFree);
  if (spare) {
    // For a few seconds after a fault, a move to that host may be refused or given up.
    const move = { disk: disk.id, host: spare.id, from: random.pick(voters).id };
    const hasMoved = () => hasItsCopies(world, disk) && copiesOf(world, disk).voters.includes(spare);
    await recovery.demand('a disk with a lost block is rebuilt', hasMoved, () =>
      operator.run('move', move).catch(tolerate),
    );
    await demandNamed();
  }
  await client.read(0, 16);
  await client.read(24, 24);
  const failure = await client.read(16, 8).catch((error) => error);
  if (failure?.code !== 'damaged') throw new Violation(`The read of a lost block gives ${failure ?? 'no error'}.`);
  await client.write(16, 8);
  await client.flush();
  await client.read(0, 48);
  await client.close();
  world.count('lost blocks');
}
