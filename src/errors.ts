export type ErrorCode =
  | 'SEGSTORE_LOCKED'
  | 'SEGSTORE_FULL'
  | 'SEGSTORE_CORRUPT'
  | 'SEGSTORE_IO'
  | 'SEGSTORE_CLOSED'
  | 'SEGSTORE_READ_ONLY'
  | 'SEGSTORE_NOT_A_STORE'
  | 'SEGSTORE_VERSION'
  | 'SEGSTORE_TOO_LARGE'
  | 'SEGSTORE_INVALID'
  | 'SEGSTORE_BUSY'
  | 'SEGSTORE_ARCHIVED'

/** Every failure that segstore reports. Programs may rely on `code`; the message is for people. */
export class SegstoreError extends Error {
  override readonly name = 'SegstoreError'

  constructor(
    readonly code: ErrorCode,
    message: string,
    options?: { cause?: unknown },
  ) {
    super(message, options)
  }
}

export function invalid(message: string): SegstoreError {
  return new SegstoreError('SEGSTORE_INVALID', message)
}

/** Whether `error` carries one of these codes, ours or the system's. */
export function hasCode(error: unknown, ...codes: string[]): boolean {
  return error instanceof Error && 'code' in error && codes.includes(error.code as string)
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error)
}

/** Passes our own errors through, and wraps the system's. */
export function ioError(error: unknown, doing: string, advice = 'Check the disk and its permissions.'): SegstoreError {
  if (error instanceof SegstoreError) return error
  const code = hasCode(error, 'ENOSPC', 'EDQUOT') ? 'SEGSTORE_FULL' : 'SEGSTORE_IO'
  const remedy = code === 'SEGSTORE_FULL' ? 'Free some space on the disk.' : advice
  return new SegstoreError(code, `Could not ${doing}: ${messageOf(error)}. ${remedy}`, { cause: error })
}

export function closedError(message = 'The store is closed. Open it again to use it.'): SegstoreError {
  return new SegstoreError('SEGSTORE_CLOSED', message)
}

export function appendOnlyError(): SegstoreError {
  const advice = 'Lift that with "segstore config" or by opening it with appendOnly: false.'
  return new SegstoreError('SEGSTORE_READ_ONLY', `The store is append-only, so nothing may be cleaned. ${advice}`)
}
