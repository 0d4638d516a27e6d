import type * as z from 'zod';

/**
 * A table of JSON calls. The server's routes and the typed client are both made from it, and so is the OpenAPI
 * description, which quotes `about`.
 */
export type Procedures = Record<string, { about?: string; input: z.ZodType; output: z.ZodType }>;

export type Handlers<Table extends Procedures> = {
  [Name in keyof Table]: (
    input: z.output<Table[Name]['input']>,
  ) => Promise<z.output<Table[Name]['output']>> | z.output<Table[Name]['output']>;
};
