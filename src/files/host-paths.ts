// Names on the machine's own file system, which may allow fewer than a store's tree does.
import { lstatSync, type PathLike } from 'node:fs'
import { platform } from '../io/platform.js'
import { toPath } from './arguments.js'
import { textOf, type RawName } from './layout.js'

/** With slashes on every system, so that node:path's `posix` can take it apart. */
export function fromHostPath(path: PathLike, name?: string): RawName {
  const raw = toPath(path, name)
  return platform.hasDosPaths ? raw.replaceAll('\\', '/') : raw
}

/** A backslash or a colon would lead to another place, and the rest name devices or are changed without a word. */
const BARRED_ON_WINDOWS = /[^ -\xff]|[<>:"\\|?*]|[. ]$|^(con|prn|aux|nul|com\d|lpt\d)(\.|$)/i

export function checkHostName(name: RawName): void {
  if (!platform.hasDosPaths || !BARRED_ON_WINDOWS.test(name)) return
  throw new Error(
    `Windows does not allow the name "${textOf(name)}". Nothing was copied. Rename it with "segstore fs mv".`,
  )
}

/** Keeps one file of a copy from replacing another, where the file system ignores letter case or Unicode's forms. */
export class WrittenPaths {
  private readonly byFoldedPath = new Map<string, (string | Buffer)[]>()

  claim(path: string | Buffer): void {
    const folded = path.toString().normalize().toUpperCase()
    const similar = this.byFoldedPath.get(folded) ?? []
    const twin = similar.find((other) => inodeAt(other) === inodeAt(path))
    if (twin === undefined) return void this.byFoldedPath.set(folded, [...similar, path])
    const problem = `${twin.toString()} and ${path.toString()} are two names in the store, but the target cannot tell them apart.`
    throw new Error(`${problem} Rename one with "segstore fs mv".`)
  }
}

const inodeAt = (path: string | Buffer): bigint | undefined =>
  lstatSync(path, { bigint: true, throwIfNoEntry: false })?.ino
