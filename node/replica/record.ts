// The small file in which a replica keeps its term, its vote and its condition.
import * as z from 'zod';
import { incarnationSchema } from '../api/disk.ts';
import { codeOf } from '../api/errors.ts';
import { countSchema, hostIdSchema, tokenSchema, versionIdSchema } from '../api/ids.ts';
import { sealJson, unsealJson } from '../platform/format.ts';
import type { Files } from '../platform/platform.ts';
import { Serial } from '../platform/serial.ts';
import { storedAgesSchema } from '../engine/history/ages.ts';
import { traceSchema } from '../engine/tier-state.ts';

const SLOT_BYTES = 4096;

const fieldsSchema = z.object({
  /** `replaced` is a broken replica, kept until its successor votes; `retired` stays only for its branches. */
  condition: z.enum(['tentative', 'member', 'copy', 'frozen', 'removed', 'replaced', 'retired']),
  token: tokenSchema,
  /** The newest incarnation that this replica knows of, which its log may not show yet. */
  incarnation: incarnationSchema.nullable(),
  /** The storage that holds the log below a branch point. */
  base: z.object({ key: z.string(), address: countSchema, version: versionIdSchema }).nullable(),
  term: countSchema,
  votedFor: hostIdSchema.nullable(),
  /** Noted late, so the true marks are at least these. A log that ends below `synced` is damaged. */
  synced: countSchema,
  durable: countSchema,
  /** A sync failed, so whatever the files hold beyond `synced` may be only in the page cache. */
  suspect: z.boolean(),
  /** Of this file, to tell it from a copy. */
  origin: z.string().nullable().default(null),
  /** The files may be an old copy, which has forgotten votes and synced entries. It lasts until the replica has caught up. */
  restored: z.boolean().default(false),
  /** They are a copy, and no replica of the original has been met. It lasts until the disk has forked in the store. */
  copied: z.boolean().default(false),
  /** The address of the image whose blocks are staged. */
  stagedFor: countSchema,
  scrubbedAt: countSchema,
  ages: storedAgesSchema.optional(),
  /** What a removed disk still has to delete from the store. */
  stored: traceSchema
    .partial({ manifest: true })
    .extend({ family: tokenSchema, left: z.array(traceSchema).optional(), isForked: z.boolean().optional() })
    .nullable(),
});
export type RecordFields = z.infer<typeof fieldsSchema>;

const slotSchema = fieldsSchema.extend({ serial: countSchema });

/**
 * What a replica keeps outside its log and the database, in the file `replica`. The file has two slots,
 * and is overwritten in place, so that it can be saved on a full disk.
 */
export class ReplicaRecord {
  readonly #saves = new Serial();
  #queued: Promise<void> | undefined;

  constructor(
    private readonly files: Files,
    private readonly directory: string,
    readonly fields: RecordFields,
    private serial = 0,
  ) {}

  /** Undefined if the file is missing, or both slots are damaged. */
  static async load(files: Files, directory: string): Promise<ReplicaRecord | undefined> {
    const path = `${directory}/replica`;
    const slots: z.infer<typeof slotSchema>[] = [];
    for (const position of [0, SLOT_BYTES]) {
      try {
        const bytes = Buffer.alloc(SLOT_BYTES);
        await files.read(path, bytes, position);
        slots.push(unsealJson(slotSchema, bytes, path));
      } catch (error) {
        if (!['damaged', 'ENOENT', 'EIO'].includes(codeOf(error) ?? '')) throw error;
      }
    }
    const [best, other] = slots.sort((a, b) => b.serial - a.serial);
    if (!best) return undefined;
    // Only its copy shows that a save was synced. Without one, it may be in the page cache alone.
    if (other?.serial !== best.serial) await Promise.all([files.sync(path), files.syncDirectory(directory)]);
    const fields = fieldsSchema.parse(best);
    const { id, touched } = await files.origin(path);
    // Whatever save first changes the file notes both.
    fields.copied ||= id !== (fields.origin ?? id);
    fields.restored ||= touched || id !== (fields.origin ?? id);
    fields.origin = id;
    return new ReplicaRecord(files, directory, fields, best.serial);
  }

  /** Resolves once the fields, as they are after this change, are synced. */
  save(change: Partial<RecordFields> = {}): Promise<void> {
    Object.assign(this.fields, change);
    return (this.#queued ??= this.#saves.run(() => {
      this.#queued = undefined;
      return this.#write();
    }));
  }

  /** Resolves once the saves so far have ended, well or not. */
  saved(): Promise<void> {
    return this.#saves.drained();
  }

  /**
   * The slots take turns at being synced, so a torn write leaves the save before. The other slot then gets
   * a copy, so that damage to one slot does not bring an old vote back.
   */
  async #write(): Promise<void> {
    const path = `${this.directory}/replica`;
    const serial = this.serial + 1;
    if (serial > 1) this.fields.origin ??= (await this.files.origin(path)).id;
    const slot = Buffer.concat([sealJson({ ...this.fields, serial })], SLOT_BYTES);
    this.files.write(path, slot, (serial % 2) * SLOT_BYTES);
    await this.files.sync(path);
    if (serial === 1) await this.files.syncDirectory(this.directory);
    this.serial = serial;
    this.files.write(path, slot, ((serial + 1) % 2) * SLOT_BYTES, true);
  }
}
