// What `fs ls` and `fs stat` tell of a file.
import { isUtf8 } from 'node:buffer'
import type { Files } from '../../../files/files.js'
import { PERMISSION_BITS } from '../../../files/layout.js'
import type { Stats } from '../../../files/stats.js'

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

type NameFields<Field extends string> = Partial<Record<Field | `${Field}Base64`, string>>

interface JsonFacts extends NameFields<'target'> {
  type: Facts['type']
  size: number
  mode: number
  mtime: Date
}

/** JSON cannot hold a name that is not UTF-8, so such a one comes in base64 as well. */
export function nameField<Field extends string>(field: Field, name: Buffer | undefined): NameFields<Field> {
  const fields: NameFields<Field> = {}
  if (name === undefined) return fields
  fields[field] = name.toString()
  if (!isUtf8(name)) fields[`${field}Base64`] = name.toString('base64')
  return fields
}

export function jsonOf({ type, stats, target }: Facts): JsonFacts {
  const { size, mode, mtime } = stats
  return { type, size, mode: mode & PERMISSION_BITS, mtime, ...nameField('target', target) }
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
