import type { PathLike } from 'node:fs'
import { platform } from '../../io/platform.js'
import { toArgument } from '../copying.js'
import { fromHostPath } from '../host-paths.js'
import type { RawName } from '../layout.js'

/** On Windows, packages build their paths with node:path, which puts in backslashes and a drive. */
export function rawPath(path: PathLike, name?: string): RawName {
  const raw = fromHostPath(path, name)
  return platform.hasDosPaths ? raw.replace(/^(\/\/\?\/)?[a-z]:/i, '') : raw
}

/** As `rawPath`, in a form that `Files` takes. */
export const treePath = (path: PathLike, name?: string): Buffer => Buffer.from(rawPath(path, name), 'latin1')

/** For the `path` of a `Dir`, which node:fs types as text and fills with bytes if it was given bytes. */
export const pathText = (path: PathLike): string => toArgument(rawPath(path)) as string
