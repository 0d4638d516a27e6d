// Stores a disk anew after the store has lost its manifest, as when it was emptied.
import { CloudfsError, codeOf, messageOf } from '../../api/errors.ts';
import type { LogAddress } from '../../api/ids.ts';
import { sleep } from '../../platform/platform.ts';
import type { Host } from '../../replica/host.ts';
import { blockIn, type BlockList } from '../../engine/block-list.ts';
import { NotInStore } from '../../engine/integrity/healer.ts';
import { liveBlocks, withFloorRoots } from '../../engine/collection/live-blocks.ts';
import { applyToState } from '../../engine/state.ts';
import type { Root, Storage } from '../../engine/storage.ts';
import { presentAmong } from './audit.ts';
import type { ObjectBatch } from './journal.ts';
import { MAX_NOTED_BLOCKS, noteLost } from './losses.ts';
import { type Contents, namesOf, NO_CONTENTS, partsOf, type StoredObject } from './manifest.ts';
import { Shipper } from './shipper.ts';
import { PARALLEL_OBJECTS } from './transfers.ts';
import type { Upload } from './upload.ts';

const PUT_TRIES = 100;
const PUT_RETRY_MS = 1000;

/** The manifest that is known still serves, unless all of its objects are gone too. */
async function remainsOf({ journal }: Upload): Promise<Contents> {
  const { contents } = journal;
  const names = [...namesOf(contents.objects), ...partsOf(contents.version?.base)];
  const present = await presentAmong(journal.bucket, names);
  return contents.version && names.some((name) => present.has(name)) ? contents : NO_CONTENTS;
}

/** Replicas evict their oldest first, so whatever comes before a block that none has is left as zeros, to fail its checksum. */
async function salvage(storage: Storage, list: BlockList, lost: Set<LogAddress>): Promise<Buffer> {
  const { healer, blockBytes } = storage;
  const addresses = Array.from(list.addresses);
  if (!addresses.some((address) => storage.isEvicted(address))) return healer.blocks(list, () => undefined);
  const blocks = Buffer.alloc(addresses.length * blockBytes);
  for (let index = addresses.length - 1; index >= 0; index--) {
    try {
      (await healer.blocks(blockIn(list, index), () => undefined)).copy(blocks, index * blockBytes);
    } catch (error) {
      if (!(error instanceof NotInStore)) throw error;
      for (const address of addresses.slice(0, index + 1)) if (lost.size < MAX_NOTED_BLOCKS) lost.add(address);
      break;
    }
  }
  return blocks;
}

/** Hours of uploading must not be undone by one request that fails. */
function persistent({ platform }: Host, batch: ObjectBatch): ObjectBatch {
  const again = async <Result>(put: () => Promise<Result>): Promise<Result> => {
    for (let tries = 1; ; tries++) {
      try {
        return await put();
      } catch (error) {
        if (codeOf(error) !== 'unavailable' || tries === PUT_TRIES) throw error;
        await sleep(platform.clock, PUT_RETRY_MS);
      }
    }
  };
  return {
    put: (content) => again(() => batch.put(content)),
    putObject: (draft) => again(() => batch.putObject(draft)),
  };
}

/** What `start` lacks of the log up to `end`, added to it. */
async function extend(
  { host, journal, transfers }: Upload,
  batch: ObjectBatch,
  start: Contents,
  end: LogAddress,
  [roots, floor]: [Root[], LogAddress],
  acceptsLoss: boolean,
): Promise<Contents> {
  const { storage } = journal.primary.volume;
  const shipper = new Shipper(storage, transfers, persistent(host, batch));
  const kept = start.end >= floor ? start.version : null;
  // The oldest is evicted first. An attempt that fails on that must not have filled the store.
  const logStart = Math.max(kept ? start.end : 0, floor);
  if (logStart < end && storage.isEvicted(logStart)) await storage.healer.entries(logStart, logStart + 1);
  for await (const span of storage.hasEvicted && !acceptsLoss ? liveBlocks(storage, roots, start.end, floor, 1) : []) {
    await storage.healer.blocks(span, () => undefined);
    break;
  }
  const base = kept?.base ?? (await shipper.base(roots, storage.stateAt({ address: floor }), () => undefined));
  const state = structuredClone(kept?.state ?? base.state);
  const sent: Promise<StoredObject>[] = [];
  const launch = async (shipping: Promise<{ sent: Promise<StoredObject> }>): Promise<void> => {
    sent.push((await shipping).sent);
    await sent.at(-PARALLEL_OBJECTS);
  };
  // The history first, since it may expire meanwhile.
  const hold = storage.holdLog(floor);
  try {
    while (state.end < end)
      await launch(shipper.log(state.end, end, transfers.objectBytes, (entry) => applyToState(state, entry)));
  } finally {
    hold.release();
  }
  const onLost = (): void => host.logger.error({ disk: state.disk }, 'Stored a block that is lost everywhere');
  const lost = new Set<LogAddress>();
  const read = (blocks: BlockList): Promise<Buffer> =>
    acceptsLoss ? salvage(storage, blocks, lost) : storage.healer.blocks(blocks, onLost);
  for await (const span of liveBlocks(storage, roots, start.end, floor, transfers.objectBytes))
    await launch(shipper.pack([span], read));
  await noteLost(storage, roots, lost);
  const objects = [...start.objects, ...(await Promise.all(sent))].sort((a, b) => a.start - b.start);
  return { end: state.end, version: { base, state }, objects };
}

/**
 * It commits all or nothing. If evicted data is nowhere to be had, this may be the wrong store, or a share that is not
 * mounted, and a manifest without that data would give it up in the right one.
 */
export async function recover(upload: Upload, acceptsLoss: boolean): Promise<void> {
  const { host, journal } = upload;
  await journal.idle();
  const { stored, bucket, primary } = journal;
  const { storage, state } = primary.volume;
  await bucket.sealed.keys.mend();
  if (!stored?.head) return journal.recommit(undefined);
  const start = await remainsOf(upload);
  try {
    await withFloorRoots(storage, (...held) =>
      journal.withBatch(async (batch) =>
        journal.recommit(await extend(upload, batch, start, stored.end, held, acceptsLoss)),
      ),
    );
  } catch (error) {
    if (!(error instanceof NotInStore)) throw error;
    if (acceptsLoss) {
      const point = { ...stored.head, address: stored.end };
      if (state.horizon.address < stored.end) primary.command({ kind: 'horizon', point, nextTime: state.versionTime });
      await primary.flush();
      await primary.volume.checkpoint();
      throw new CloudfsError('unavailable', 'The history that was evicted is being given up.');
    }
    const advice = `If its objects are gone for good, run \`cloudfs tier ${state.name ?? state.disk} --accept-loss\`.`;
    throw new CloudfsError('unavailable', `${messageOf(error)} No replica has what was evicted. ${advice}`);
  }
  host.logger.warn({ disk: state.disk }, 'The store had lost the manifest of a disk, which has been stored anew');
}
