import { sessionOf, type Store } from '../api/store.js'
import { Files } from './files.js'
import { volumeOf } from './volume.js'

export type { Files, ReaddirOptions, ReadFileOptions, WriteFileOptions } from './files.js'
export type { FileHandle } from './handle.js'
export type { Dirent, Stats } from './stats.js'
export type { ReadStreamOptions, WriteStreamOptions } from './streams.js'

/** The store's tree of files. It shares the store with its tables, and ends when the store is closed. */
export function files(store: Store): Files {
  return new Files(volumeOf(sessionOf(store).engine))
}
