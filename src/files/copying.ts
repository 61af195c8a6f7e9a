// What copying into a store and out of it have in common.
import { isUtf8 } from 'node:buffer'
import { posix } from 'node:path'
import { S_IFDIR, S_IFMT, S_IFREG, type RawName } from './layout.js'
import { isOrdinary } from './walk.js'

export interface CopyOptions {
  signal?: AbortSignal
  onProgress?(doneBytes: number, totalBytes: number, whole: Readonly<CopyReport>): void
}

export interface CopyReport {
  files: number
  directories: number
  symlinks: number
  bytes: number
}

/** One thing to copy. A plan lists each directory before what it holds. */
export interface Item {
  /** Empty for the top, else a path that starts with a slash. */
  readonly below: RawName
  readonly mode: number
  readonly size: number
  readonly atimeMs: number
  readonly mtimeMs: number
  /** Of the top: something below it is left out, so the copy stays unfinished. */
  readonly isPartial?: boolean
}

export const typeOf = (item: Pick<Item, 'mode'>): number => item.mode & S_IFMT

export type Path = string | Buffer

/** As text where that loses nothing: Deno does not take bytes in every call. */
export function toArgument(path: RawName): Path {
  const bytes = Buffer.from(path, 'latin1')
  return isUtf8(bytes) ? bytes.toString() : bytes
}

/** As strings, because `utimes` takes a negative number for the present. */
export const timesOf = (item: Item): [string, string] => [`${item.atimeMs / 1000}`, `${item.mtimeMs / 1000}`]

/**
 * The top of a tree has this mode until all is in it. Without such a sign, the same command run again would find a
 * directory at its target, and put a second copy inside the first.
 */
const UNFINISHED_MODE = S_IFDIR | 0o1700

/**
 * As with cp: a target that is a directory, or ends in a slash while the source is none, gets the copy inside it.
 * A source with no name of its own (`/`, `.`) is merged into it, and the target keeps its mode and times.
 */
export function destinationOf(source: RawName, top: Item, target: RawName, existing?: Pick<Item, 'mode'>): Destination {
  const name = posix.basename(source)
  const isResumed = existing?.mode === UNFINISHED_MODE && typeOf(top) === S_IFDIR
  const targetIsDirectory = existing !== undefined && typeOf(existing) === S_IFDIR && !isResumed
  if (!targetIsDirectory && (typeOf(top) === S_IFDIR || !target.endsWith('/'))) return { path: target, merged: false }
  return isOrdinary(name) ? { path: `${target}/${name}`, merged: false } : { path: target, merged: true }
}

export interface Destination {
  readonly path: RawName
  readonly merged: boolean
}

export interface Copier<T extends Item> {
  directory(item: T, to: Path): Promise<void> | void
  symlink(item: T, to: Path): Promise<void>
  /** Calls `reached` with how far into the file it has come. */
  file(item: T, to: Path, reached: (position: number) => void): Promise<void>
  setModeAndTimes(item: T, to: Path): Promise<void> | void
}

export async function copyAll<T extends Item>(
  plan: readonly T[],
  destination: Destination,
  copier: Copier<T>,
  options: CopyOptions,
): Promise<CopyReport> {
  const items = destination.merged ? plan.slice(1) : plan
  const placeOf = (item: T): Path => toArgument(destination.path + item.below)
  const report = { files: 0, directories: 0, symlinks: 0, bytes: 0 }
  const totalBytes = items.reduce((sum, item) => sum + (typeOf(item) === S_IFREG ? item.size : 0), 0)
  const reached = (position: number): void => {
    if (options.signal?.aborted) throw new Error('Interrupted.')
    options.onProgress?.(report.bytes + position, totalBytes, report)
  }
  for (const item of items) {
    reached(0)
    if (typeOf(item) === S_IFDIR) {
      await copier.directory(item, placeOf(item))
      if (item === plan[0]) await copier.setModeAndTimes({ ...item, mode: UNFINISHED_MODE }, placeOf(item))
      report.directories++
    } else if (typeOf(item) === S_IFREG) {
      await copier.file(item, placeOf(item), reached)
      await copier.setModeAndTimes(item, placeOf(item))
      report.files++
      report.bytes += item.size
    } else {
      await copier.symlink(item, placeOf(item))
      report.symlinks++
    }
  }
  // Last and deepest first: filling a directory changes its time, and its mode may forbid that.
  for (const item of items.toReversed())
    if (typeOf(item) === S_IFDIR && !item.isPartial) await copier.setModeAndTimes(item, placeOf(item))
  return report
}
