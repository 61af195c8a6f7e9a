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
  | 'SEGSTORE_GONE'
  | 'SEGSTORE_FENCED'

/** What a unique index has refused. */
export interface Duplicate {
  readonly index: string
  /** A date is given as its milliseconds, and a compound key as an array. */
  readonly indexKey: unknown
  /** The key of the entry that has it already. */
  readonly key: unknown
}

/** Every failure that segstore reports. Programs may rely on `code`; the message is for people. */
export class SegstoreError extends Error {
  override readonly name = 'SegstoreError'
  /** Only for a duplicate in a unique index. */
  declare readonly duplicate?: Duplicate

  constructor(
    readonly code: ErrorCode,
    message: string,
    options?: { cause?: unknown; duplicate?: Duplicate },
  ) {
    super(message, options)
    if (options?.duplicate) this.duplicate = options.duplicate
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
  return isError(error) && codes.includes(codeOf(error))
}

export const isDiskFull = (error: unknown): boolean => hasCode(error, 'ENOSPC', 'EDQUOT')

/** A file also stops growing at the limit that `ulimit -f` or its file system sets. */
export const cannotGrow = (error: unknown): boolean => isDiskFull(error) || hasCode(error, 'EFBIG')

/** Node has no name for a used-up quota, and gives only its errno. */
function codeOf({ code = '', errno }: NodeJS.ErrnoException): string {
  const isQuota = typeof errno === 'number' && -errno === process.getBuiltinModule('node:os').constants.errno.EDQUOT
  return isQuota ? 'EDQUOT' : code
}

export function messageOf(error: unknown): string {
  return isError(error) ? error.message : String(error)
}

const NO_DESCRIPTORS = 'The process has no file descriptors left: close some, or raise the limit (ulimit -n).'
const NO_PERMISSION = "Run this as the user that the store belongs to, or mend the files' permissions."
const ADVICE_BY_CAUSE: Record<string, string | undefined> = {
  ENOSPC: 'Free some space on the disk.',
  EDQUOT: "The user's disk quota is used up: free some space, or raise it.",
  EFBIG: 'The file has reached the size that the system allows: raise that limit (ulimit -f), or use more shards.',
  EMFILE: NO_DESCRIPTORS,
  ENFILE: 'The system has no file descriptors left: close some, or raise its limit.',
  EROFS: 'The file system is read-only: mount it for writing, or open the store with readOnly.',
  EACCES: NO_PERMISSION,
  EPERM: NO_PERMISSION,
  ENOMEM: 'The system is out of memory: free some, or lower cacheBytes and indexBytes.',
  ENAMETOOLONG: 'The path is too long for the system: use a shorter one.',
  ELOOP: 'The path goes round a loop of symbolic links: check it.',
  ENOTDIR: 'A part of the path is not a directory: check it.',
  EISDIR: 'A directory stands where a file belongs: move it away.',
  ENOENT: 'A file or directory is missing: check the path, and that its disk is mounted.',
}

/** Passes our own errors through, and wraps the system's with advice that fits their cause. */
export function ioError(error: unknown, doing: string, otherAdvice = 'Check the disk.'): SegstoreError {
  if (error instanceof SegstoreError) return error
  const code = isDiskFull(error) ? 'SEGSTORE_FULL' : 'SEGSTORE_IO'
  const advice = ADVICE_BY_CAUSE[isError(error) ? codeOf(error) : ''] ?? otherAdvice
  return new SegstoreError(code, `Could not ${doing}: ${messageOf(error)}. ${advice}`, { cause: error })
}

/** States an invariant. If it does not hold, the fault is segstore's own. */
export function assert(holds: unknown, invariant: string): asserts holds {
  if (!holds)
    throw new SegstoreError('SEGSTORE_IO', `A fault in segstore: it is not so that ${invariant}. Please report it.`)
}

export function closedError(message = 'The store is closed. Open it again to use it.'): SegstoreError {
  return new SegstoreError('SEGSTORE_CLOSED', message)
}

export function appendOnlyError(): SegstoreError {
  const advice = 'Lift that with "segstore config" or by opening it with appendOnly: false.'
  return new SegstoreError('SEGSTORE_READ_ONLY', `The store is append-only, so nothing may be cleaned. ${advice}`)
}

export function readOnlyError(): SegstoreError {
  return new SegstoreError(
    'SEGSTORE_READ_ONLY',
    'The store was opened with readOnly or follow. Open it without that to change it.',
  )
}
