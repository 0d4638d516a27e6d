import { CloudfsError } from '../../api/errors.ts';
import type { Token } from '../../api/ids.ts';
import { BlockMap } from '../../engine/map/block-map.ts';
import type { Clock, Timer } from '../../platform/platform.ts';
import type { Replica } from '../../replica/replica.ts';
import { blocksOf, extentsOf, prefetchExtents, readBytes } from '../../engine/reading.ts';
import type { HeldRoot } from '../../engine/storage.ts';
import { encodeExtents, MAX_REQUEST_BYTES, type RequestOf } from '../messages.ts';

const MAX_VIEWS = 1024;
/** A version that is being read stays past the horizon, until its reader has been silent for this long. */
const IDLE_MS = 10 * 60_000;

interface View {
  replica: Replica;
  hold: Promise<HeldRoot>;
  usedAt: number;
  timer: Timer;
}

/** Serves fixed versions. They are durable, so any replica that has one can, with no primary and no lease. */
export class ViewServer {
  readonly #views = new Map<Token, View>();

  constructor(private readonly clock: Clock) {}

  async serve(replica: Replica | undefined, request: RequestOf<'view'>): Promise<Buffer> {
    const { what, offset, length, point } = request;
    if (!replica || replica.isGone) throw new CloudfsError('not-found', 'The disk is no longer on that host.');
    if (offset + length > point.size || (what === 'read' && length > MAX_REQUEST_BYTES)) {
      throw new CloudfsError('invalid', 'A read lies outside the disk.');
    }
    if (replica.storage.encryption) await replica.storage.encryption.unlock();
    if (this.#views.get(request.view)?.replica !== replica) this.#open(replica, request);
    const view = this.#views.get(request.view);
    if (!view) throw new CloudfsError('unavailable', 'Too many versions are being read on that host.');
    view.usedAt = this.clock.now();
    const { root } = await view.hold.catch((error: unknown) => {
      if (this.#views.get(request.view) === view) this.close(request.view);
      throw error;
    });
    const { storage } = replica;
    const map = new BlockMap(storage.pages, root.page);
    await (what === 'read' ? map.prefetch(...blocksOf(offset, length)) : prefetchExtents(map, offset, length));
    if (!storage.roots.some(({ address }) => address === root.address))
      throw new CloudfsError('unavailable', 'The view was closed.');
    return what === 'read'
      ? readBytes(storage, map, offset, length)
      : encodeExtents(await extentsOf(storage, map, offset, length));
  }

  close(token: Token): void {
    const view = this.#views.get(token);
    this.#views.delete(token);
    view?.timer.cancel();
    view?.hold.then(
      (hold) => {
        hold.release();
        view.replica.maintenance?.checkpointed();
      },
      () => undefined,
    );
  }

  closeAll(): void {
    for (const token of this.#views.keys()) this.close(token);
  }

  #open(replica: Replica, { view: token, point }: RequestOf<'view'>): void {
    this.close(token);
    const { volume } = replica;
    if (!volume || volume.stable < point.address) {
      throw new CloudfsError('unavailable', 'That replica does not have the version yet.');
    }
    if (this.#views.size >= MAX_VIEWS) return;
    const expire = (): void => {
      const leftMs = view.usedAt + IDLE_MS - this.clock.now();
      if (leftMs > 0) view.timer = this.clock.after(leftMs, expire);
      else this.close(token);
    };
    const view: View = { replica, hold: volume.hold(point), usedAt: 0, timer: this.clock.after(IDLE_MS, expire) };
    this.#views.set(token, view);
  }
}
