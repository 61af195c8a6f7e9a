// Which file a path leads to. The numbers have 64 bits, and as doubles those of two files could be equal.
import { type BigIntStats, closeSync, fstatSync, openSync, realpathSync, statSync } from 'node:fs'

type Path = string | Buffer

/** On Windows, `stat` may give another `dev` than `fstat` does, or 0 for every volume. */
function volumeByOpening(path: Path): bigint {
  const descriptor = openSync(path, 'r')
  try {
    return fstatSync(descriptor, { bigint: true }).dev
  } finally {
    closeSync(descriptor)
  }
}

const look = (path: Path): BigIntStats | undefined => statSync(path, { bigint: true, throwIfNoEntry: false })

export function volumeAt(path: Path, stats: BigIntStats): bigint {
  return stats.dev === 0n && (stats.isFile() || stats.isDirectory()) ? volumeByOpening(path) : stats.dev
}

/** The same for all paths that lead to one file, and undefined if there is none. Some file systems number no files. */
export function identityAt(path: Path, stats = look(path)): string | undefined {
  return stats && `${volumeAt(path, stats)} ${stats.ino || realpathSync(path, 'latin1')}`
}

export function isOpenAt(descriptor: number, path: string): boolean {
  const [own, named] = [fstatSync(descriptor, { bigint: true }), look(path)]
  return named?.ino === own.ino && (named.dev === own.dev || volumeByOpening(path) === own.dev)
}
