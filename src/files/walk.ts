// Path resolution, with Linux's rules and order of errors. Relative paths start at the root, and `..` stops there.
import { Refusal } from './errors.js'
import { loadInode } from './inodes.js'
import { isDirectory, isSymlink, leadingNumber, nameKey, NAMES, ROOT } from './layout.js'
import type { Inode, RawName, Source } from './layout.js'

const MAX_NAME_BYTES = 255
const MAX_PATH_BYTES = 4095
const MAX_LINKS_FOLLOWED = 40

/** The last step of a path, not yet taken. */
export interface Place {
  /** The directory that it is taken in. */
  readonly directory: number
  /** The directories above that one, from the root down. */
  readonly ancestors: readonly number[]
  /** Empty for the root. */
  readonly name: RawName
  readonly endsInSlash: boolean
  readonly linksFollowed: number
}

const AT_ROOT: Place = { directory: ROOT, ancestors: [], name: '', endsInSlash: false, linksFollowed: 0 }

/** Whether a step of a path names an entry of a directory. */
export const isOrdinary = (name: RawName): boolean => name !== '' && name !== '.' && name !== '..'

/** Whether a stored name is one that a path could have made. */
export const isValidName = (name: RawName): boolean => isOrdinary(name) && !/[/\0]/.test(name)

export function checkPath(path: RawName): void {
  if (path === '') throw new Refusal('ENOENT')
  if (path.length > MAX_PATH_BYTES) throw new Refusal('ENAMETOOLONG')
}

/** Walks all of a path but its last name. */
export function placeOf(source: Source, path: RawName, from = AT_ROOT): Place {
  checkPath(path)
  const [first = '', ...rest] = path.split('/').filter((name) => name !== '')
  const { directory, ancestors } = path.startsWith('/') ? AT_ROOT : from
  let place: Place = { ...from, directory, ancestors, name: first }
  for (const name of rest) place = { ...enter(source, place), name }
  return { ...place, endsInSlash: from.endsInSlash || path.endsWith('/') }
}

/** What is at a place; a symbolic link is not followed. */
export function inodeAt(source: Source, { directory, ancestors, name }: Place): Inode | undefined {
  if (!isOrdinary(name)) return loadInode(source, name === '..' ? (ancestors.at(-1) ?? ROOT) : directory)
  if (name.length > MAX_NAME_BYTES) throw new Refusal('ENAMETOOLONG')
  const entry = source.get(NAMES, nameKey(directory, name))
  return entry && loadInode(source, leadingNumber(entry))
}

export function followLink(source: Source, place: Place, link: Inode): Place {
  if (place.linksFollowed === MAX_LINKS_FOLLOWED) throw new Refusal('ELOOP')
  return placeOf(source, link.target, { ...place, linksFollowed: place.linksFollowed + 1 })
}

function existingAt(source: Source, start: Place, follow: boolean): { place: Place; inode: Inode } {
  for (let place = start; ;) {
    const inode = inodeAt(source, place)
    if (inode === undefined) throw new Refusal('ENOENT')
    if (!follow || !isSymlink(inode)) return { place, inode }
    place = followLink(source, place, inode)
  }
}

function enter(source: Source, start: Place): Place {
  const { place, inode } = existingAt(source, start, true)
  if (!isDirectory(inode)) throw new Refusal('ENOTDIR')
  const { directory, ancestors, name } = place
  const above = isOrdinary(name) ? [...ancestors, directory] : name === '..' ? ancestors.slice(0, -1) : ancestors
  return { ...place, directory: inode.ino, ancestors: above }
}

/** The inode that a path leads to. A final slash asks for a directory, through a link if need be. */
export function resolve(source: Source, path: RawName, follow = true): Inode {
  const start = placeOf(source, path)
  const { place, inode } = existingAt(source, start, follow || start.endsInSlash)
  if (place.endsInSlash && !isDirectory(inode)) throw new Refusal('ENOTDIR')
  return inode
}

/** The path from the root to where a path leads, with no link in it. */
export function realPath(source: Source, path: RawName): RawName {
  // From here on, every step exists and no link loops.
  resolve(source, path)
  const trail: { name: RawName; ino: number }[] = []
  const ahead = path.split('/').reverse()
  for (let name = ahead.pop(); name !== undefined; name = ahead.pop()) {
    if (name === '..') trail.pop()
    if (!isOrdinary(name)) continue
    const inode = inodeAt(source, { ...AT_ROOT, directory: trail.at(-1)?.ino ?? ROOT, name })!
    if (inode.target.startsWith('/')) trail.length = 0
    if (isSymlink(inode)) ahead.push(...inode.target.split('/').reverse())
    else trail.push({ name, ino: inode.ino })
  }
  return `/${trail.map(({ name }) => name).join('/')}`
}
