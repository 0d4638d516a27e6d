import { mkdir, open, readFile, rename } from 'node:fs/promises';
import { dirname } from 'node:path';
import pLimit from 'p-limit';
import type { Logger } from 'pino';
import { z } from 'zod';
import { CloudfsError, codeOf, messageOf } from '../../node/api/errors.ts';

const FORMAT = 1;
const envelopeSchema = z.object({ format: z.number(), items: z.unknown() });

/** A list in a small JSON file, replaced whole. Reading writes nothing, so it works on a full file system. */
export class StateFile<Item> {
  readonly #oneAtATime = pLimit(1);

  constructor(
    private readonly path: string,
    private readonly schema: z.ZodType<Item>,
    private readonly logger: Logger,
  ) {}

  async read(): Promise<Item[]> {
    try {
      const { format, items } = envelopeSchema.parse(JSON.parse(await readFile(this.path, 'utf8')));
      if (format > FORMAT) {
        throw new CloudfsError('newer-format', `${this.path} has format ${format}. Upgrade CloudFS to use it.`);
      }
      return z.array(this.schema).parse(items);
    } catch (error) {
      if (codeOf(error) === 'ENOENT') return [];
      if (!(error instanceof SyntaxError || error instanceof z.ZodError)) throw error;
      this.logger.warn(`${this.path} is damaged, and is ignored.`);
      return [];
    }
  }

  write(items: Item[]): Promise<void> {
    return this.#oneAtATime(async () => {
      try {
        await this.#replace(JSON.stringify({ format: FORMAT, items }));
      } catch (error) {
        const code = ['ENOSPC', 'EDQUOT'].includes(codeOf(error) ?? '') ? 'no-space' : 'failed';
        throw new CloudfsError(code, `Cannot write ${this.path}: ${messageOf(error)}.`, { cause: error });
      }
    });
  }

  async #replace(text: string): Promise<void> {
    await mkdir(dirname(this.path), { recursive: true });
    const file = await open(`${this.path}.new`, 'w');
    try {
      await file.writeFile(text);
      await file.sync();
    } finally {
      await file.close();
    }
    await rename(`${this.path}.new`, this.path);
    const directory = await open(dirname(this.path), 'r');
    await directory.sync().finally(() => directory.close());
  }
}
