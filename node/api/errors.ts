/** Every error code, with the HTTP status that carries it. */
export const httpStatusOf = {
  invalid: 400,
  unauthenticated: 401,
  denied: 403,
  'read-only': 403,
  'not-found': 404,
  conflict: 409,
  'not-primary': 421,
  damaged: 500,
  'newer-format': 500,
  failed: 500,
  unavailable: 503,
  'no-space': 507,
} as const;

export type ErrorCode = keyof typeof httpStatusOf;

/** An error for a person to read: a sentence with the cause and, where there is one, the next step. */
export class CloudfsError extends Error {
  override readonly name = 'CloudfsError';

  constructor(
    readonly code: ErrorCode,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

/** The `code` of a CloudfsError or of a system error, such as `ENOENT`. */
export function codeOf(error: unknown): string | undefined {
  return error instanceof Error && 'code' in error && typeof error.code === 'string' ? error.code : undefined;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
