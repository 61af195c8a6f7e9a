// The callback forms: those of the promises, and the calls that take a descriptor.
import { createReadStream, createWriteStream, type PathLike } from 'node:fs'
import { toOptions } from '../arguments.js'
import { callBack, withCallback, type Call, type Callback } from '../call-back.js'
import { OpenFile } from './open-file.js'
import type { Tree } from './tree.js'

/** Each call that takes a descriptor, with the handle's method and the fields of its result. */
const BY_DESCRIPTOR: Record<string, [keyof OpenFile, ...string[]]> = {
  read: ['read', 'bytesRead', 'buffer'],
  write: ['write', 'bytesWritten', 'buffer'],
  readv: ['readv', 'bytesRead', 'buffers'],
  writev: ['writev', 'bytesWritten', 'buffers'],
  fstat: ['stat'],
  ftruncate: ['truncate'],
  fsync: ['sync'],
  fdatasync: ['datasync'],
  fchmod: ['chmod'],
  fchown: ['chown'],
  futimes: ['utimes'],
}

type StreamOptions = { encoding?: BufferEncoding; fd?: unknown } | BufferEncoding

export function callbacksOf(tree: Tree, promises: Record<string, Call<Promise<unknown>>>): Record<string, Call> {
  const byDescriptor = Object.entries(BY_DESCRIPTOR).map(([name, [method, ...fields]]): [string, Call] => {
    const work = async (fd: number, ...rest: unknown[]): Promise<unknown> =>
      (tree.descriptors.get(fd, name) as unknown as Record<typeof method, (...args: unknown[]) => unknown>)[method](
        ...rest,
      )
    return [name, withCallback(work, fields.length > 0 ? fields : undefined)]
  })
  const exists = async (path: PathLike): Promise<boolean> =>
    promises.access(path as never).then(
      () => true,
      () => false,
    )
  const realpath = withCallback(promises.realpath)
  const calls = {
    ...Object.fromEntries(Object.entries(promises).map(([name, work]) => [name, withCallback(work)])),
    ...Object.fromEntries(byDescriptor),
    open: withCallback(async (...args: never[]) => ((await promises.open(...args)) as OpenFile).fd),
    close(fd: number, callback: Callback = throwIfFailed) {
      callBack((async () => tree.descriptors.get(fd, 'close').close())(), callback)
    },
    exists: Object.assign(
      (path: PathLike, callback: (exists: unknown) => void) => callBack(exists(path), (_, found) => callback(found)),
      { [Symbol.for('nodejs.util.promisify.custom')]: exists },
    ),
    realpath: Object.assign(realpath, { native: realpath }),
  }
  // The streams are node:fs's own, and make their calls through these.
  const withCalls = (options?: StreamOptions): object => {
    const { fd, ...rest } = toOptions(options)
    return {
      ...rest,
      fd:
        fd === undefined || fd === null
          ? undefined
          : (tree.openFile(fd, 'open') ?? tree.descriptors.get(fd, 'open')).fd,
      fs: calls,
    }
  }
  const handleIn = (options?: StreamOptions): OpenFile | undefined => {
    const { fd } = toOptions(options)
    return fd instanceof OpenFile ? fd : undefined
  }
  return {
    ...calls,
    createReadStream: (path: PathLike, options?: StreamOptions) =>
      handleIn(options)?.createReadStream(toOptions(options)) ?? createReadStream(path, withCalls(options)),
    createWriteStream: (path: PathLike, options?: StreamOptions) =>
      handleIn(options)?.createWriteStream(toOptions(options)) ?? createWriteStream(path, withCalls(options)),
  }
}

function throwIfFailed(error: unknown): void {
  if (error) throw error as Error
}
