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

// A process may hold several copies of this package, and `instanceof SegstoreError` holds for the errors of each.
const BRAND = Symbol.for('segstore.error')
Object.defineProperty(SegstoreError.prototype, BRAND, { value: true })
Object.defineProperty(SegstoreError, Symbol.hasInstance, {
  value(this: typeof SegstoreError, value: unknown): boolean {
    if (this !== SegstoreError) return Function.prototype[Symbol.hasInstance].call(this, value)
    return isError(value) && BRAND in value
  },
})

/** Also from another realm: under Jest, Node's own errors are no instances of the `Error` that this code sees. */
export function isError(value: unknown): value is Error {
  return value instanceof Error || /^\[object (Error|DOMException)\]$/.test(Object.prototype.toString.call(value))
}

export function invalid(message: string): SegstoreError {
  return new SegstoreError('SEGSTORE_INVALID', message)
}

/** Whether `error` carries one of these codes, ours or the system's. */
export function hasCode(error: unknown, ...codes: string[]): boolean {
  return isError(error) && 'code' in error && codes.includes(error.code as string)
}

export function messageOf(error: unknown): string {
  return isError(error) ? error.message : String(error)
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
