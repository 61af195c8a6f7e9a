import { posix } from 'node:path'
import { encodeName, type NameEncoding } from './arguments.js'
import { toArgument } from './copying.js'
import type { Entry, RawName } from './layout.js'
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
    // As in node:fs, a path that could only be given as bytes comes back as bytes.
    return new Dirent(encodeName(name, encoding), toArgument(parentPath) as string, type)
  })
}
