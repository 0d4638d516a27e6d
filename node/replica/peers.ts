// Fetches a damaged block or entry from the other replicas.
import { hostsOf, type Incarnation } from '../api/disk.ts';
import { CloudfsError, codeOf } from '../api/errors.ts';
import type { DiskId } from '../api/ids.ts';
import { damaged } from '../platform/format.ts';
import { sleep } from '../platform/platform.ts';
import type { Peers, Piece } from '../engine/integrity/healer.ts';
import type { Storage } from '../engine/storage.ts';
import type { Volume } from '../engine/volume.ts';
import type { Consensus } from './consensus.ts';
import type { Host } from './host.ts';

const CALL_MS = 1000;
const ROUNDS = 4;
const BETWEEN_ROUNDS_MS = 200;

interface HealedReplica {
  readonly disk: DiskId;
  readonly incarnation: Incarnation;
  readonly storage: Storage;
  readonly volume: Volume | undefined;
  readonly consensus: Consensus | undefined;
}

/** The other members of a replica's disk, as a source of bytes to heal with. */
export class MemberPeers implements Peers {
  constructor(
    private readonly host: Host,
    private readonly replica: HealedReplica,
  ) {}

  async fetch(piece: Piece, accept: (bytes: Buffer) => boolean, isDamaged: boolean): Promise<Buffer> {
    const { what, address } = piece;
    const { disk, incarnation, volume } = this.replica;
    const hosts = new Set(volume ? hostsOf(volume.state.members) : []);
    hosts.delete(this.host.id);
    if (isDamaged)
      this.host.logger.warn({ disk, address }, `A damaged ${what} is being fetched from the other replicas`);
    // A reader must hear of a known loss before it gives up on this replica.
    const rounds = this.replica.storage.lost.blocks.has(address) ? 1 : ROUNDS;
    for (let round = 1; hosts.size > 0; round++) {
      // Peers serve durable addresses only.
      await this.replica.consensus?.primary?.flush().catch(() => undefined);
      const answers = [...hosts].map(async (host) => {
        try {
          const bytes = await this.host.calls.call(host, { type: 'fetch', disk, incarnation, ...piece }, CALL_MS);
          if (accept(bytes)) return bytes;
          throw damaged('Its copy is damaged too.');
        } catch (error) {
          if (codeOf(error) !== 'unavailable') hosts.delete(host);
          throw error;
        }
      });
      const bytes = await Promise.any(answers).catch(() => undefined);
      if (bytes) return bytes;
      if (hosts.size === 0) break;
      if (round === rounds) {
        throw new CloudfsError(
          'unavailable',
          `A damaged ${what} cannot be healed until ${[...hosts].join(', ')} answers.`,
        );
      }
      await sleep(this.host.platform.clock, BETWEEN_ROUNDS_MS);
    }
    throw damaged(`The ${what} at address ${address} of disk ${disk} is damaged, and no replica has it intact.`);
  }
}
