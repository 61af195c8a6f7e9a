// What `fs ls` and `fs stat` tell of a file.
import type { Files } from '../../../files/files.js'
import { PERMISSION_BITS } from '../../../files/layout.js'
import type { Stats } from '../../../files/stats.js'
import { type BytesField, bytesField } from '../../../tools/bytes.js'

export interface Facts {
  type: 'file' | 'directory' | 'symlink'
  stats: Stats
  target?: Buffer
}

export async function factsOf(fs: Files, path: Buffer | string): Promise<Facts> {
  const stats = await fs.lstat(path)
  if (stats.isSymbolicLink()) return { type: 'symlink', stats, target: await fs.readlink(path, 'buffer') }
  return { type: stats.isDirectory() ? 'directory' : 'file', stats }
}

interface JsonFacts extends BytesField<'target'> {
  type: Facts['type']
  size: number
  mode: number
  mtime: Date
}

export function jsonOf({ type, stats, target }: Facts): JsonFacts {
  const { size, mode, mtime } = stats
  return { type, size, mode: mode & PERMISSION_BITS, mtime, ...(target && bytesField('target', target)) }
}

/** As in `drwxr-xr-x`. */
export function modeLetters({ type, stats }: Facts): string {
  const letters = [...'rwxrwxrwx'].map((letter, at) => (stats.mode & (0o400 >> at) ? letter : '-'))
  for (const [at, special] of [...'sst'].entries()) {
    const execute = 3 * at + 2
    if (stats.mode & (0o4000 >> at)) letters[execute] = letters[execute] === 'x' ? special : special.toUpperCase()
  }
  return { file: '-', directory: 'd', symlink: 'l' }[type] + letters.join('')
}

/** A time beyond the range of a Date has no ISO form. */
export const timeText = (time: Date): string => (time.toJSON() as string | null)?.replace(/\.\d+Z$/, 'Z') ?? '?'
