import { hasCode, SegstoreError, type ErrorCode } from '../errors.js'
import { textOf, type RawName } from './layout.js'

/** Thrown below the public methods, which know the call and the path that complete it. */
export class Refusal extends Error {
  constructor(readonly code: FileErrorCode) {
    super(code)
  }
}

/** In libuv's words. Not every runtime has util.getSystemErrorMap. */
const DESCRIPTIONS = {
  EBADF: 'bad file descriptor',
  EBUSY: 'resource busy or locked',
  EEXIST: 'file already exists',
  EFBIG: 'file too large',
  EINVAL: 'invalid argument',
  EIO: 'i/o error',
  EISDIR: 'illegal operation on a directory',
  ELOOP: 'too many symbolic links encountered',
  ENAMETOOLONG: 'name too long',
  ENOENT: 'no such file or directory',
  ENOSPC: 'no space left on device',
  ENOTDIR: 'not a directory',
  ENOTEMPTY: 'directory not empty',
  EPERM: 'operation not permitted',
  EROFS: 'read-only file system',
}

export type FileErrorCode = keyof typeof DESCRIPTIONS

const CODES_OF_STORE_ERRORS: Partial<Record<ErrorCode, FileErrorCode>> = {
  SEGSTORE_FULL: 'ENOSPC',
  SEGSTORE_READ_ONLY: 'EROFS',
  SEGSTORE_CORRUPT: 'EIO',
  SEGSTORE_IO: 'EIO',
}

/** Gives a failure the shape that node:fs would. The store's own error, if any, is its `cause`. */
export function fileError(error: unknown, syscall: string, path?: RawName, dest?: RawName): unknown {
  const cause = error instanceof SegstoreError ? error : undefined
  const code = error instanceof Refusal ? error.code : cause && CODES_OF_STORE_ERRORS[cause.code]
  if (code === undefined) return error
  const errno = -process.getBuiltinModule('node:os').constants.errno[code]
  const paths = { ...(path !== undefined && { path: textOf(path) }), ...(dest !== undefined && { dest: textOf(dest) }) }
  const quoted = Object.values(paths).map((each) => ` '${each}'`)
  const message = `${code}: ${DESCRIPTIONS[code]}, ${syscall}${quoted.join(' ->')}${cause ? `. ${cause.message}` : ''}`
  return Object.assign(new Error(message, cause && { cause }), { errno, code, syscall, ...paths })
}

/** Runs one call of the file API. */
export async function call<T>(syscall: string, paths: RawName[], work: () => Promise<T>): Promise<T> {
  try {
    return await work()
  } catch (error) {
    throw fileError(error, syscall, ...paths)
  }
}

export function unlessMissing<T>(looking: Promise<T>): Promise<T | undefined> {
  return looking.catch((error: unknown) => {
    if (hasCode(error, 'ENOENT')) return undefined
    throw error
  })
}

export function throwIfAborted(signal: AbortSignal | undefined): void {
  if (!signal?.aborted) return
  const error = new Error('The operation was aborted', { cause: signal.reason })
  throw Object.assign(error, { name: 'AbortError', code: 'ABORT_ERR' })
}
