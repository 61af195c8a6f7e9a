import { sessionOf, type Store } from '../api/store.js'
import { Files } from './files.js'
import { nodeFsOf, type NodeFs } from './node-fs/index.js'
import { volumeOf } from './volume.js'

export type { Files, ReaddirOptions, ReadFileOptions, WriteFileOptions } from './files.js'
export type { FileHandle } from './handle.js'
export type { NodeFs } from './node-fs/index.js'
export type { Dirent, Stats } from './stats.js'
export type { ReadStreamOptions, WriteStreamOptions } from './streams.js'

/** The store's tree of files. It shares the store with its tables, and ends when the store is closed. */
export function files(store: Store): Files {
  return new Files(volumeOf(sessionOf(store).engine))
}

/** The same tree in the shape of `node:fs`, for packages that take an `fs` of the caller's. It never touches the host's. */
export function nodeFs(store: Store): NodeFs {
  return nodeFsOf(volumeOf(sessionOf(store).engine))
}
