import { posix } from 'node:path'
import { encodeName, type NameEncoding } from './arguments.js'
import { textOf, type Entry, type RawName } from './layout.js'
import { Dirent } from './stats.js'

export interface ReaddirOptions {
  encoding?: NameEncoding
  withFileTypes?: boolean
  recursive?: boolean
}

/** What `readdir` gives for the entries found at `path`, each with the path of its directory below that. */
export function toListing(path: RawName, found: [RawName, Entry][], options: ReaddirOptions): unknown[] {
  const { encoding, withFileTypes } = options
  return found.map(([below, { name, type }]) => {
    if (!withFileTypes) return encodeName(below + name, encoding)
    const parentPath = below === '' ? path : posix.join(path, below.slice(0, -1))
    return new Dirent(encodeName(name, encoding), textOf(parentPath), type)
  })
}
