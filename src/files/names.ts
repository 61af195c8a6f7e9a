// Changes to directories. Each is one commit, whatever the size of what it names. Errors come in Linux's order.
import { mayWrite } from './arguments.js'
import { deleteBlocks, isSmall } from './blocks.js'
import { constants } from './constants.js'
import { Refusal } from './errors.js'
import { createInode, loadInode, markModified, saveInode, type Change } from './inodes.js'
import { blocksFor, encodeEntry, isDirectory, isSymlink, nameKey, nameRange, numberKey } from './layout.js'
import { INODES, NAMES, S_IFLNK, type Inode, type RawName, type Source } from './layout.js'
import { listOrphan } from './orphans.js'
import type { Volume } from './volume.js'
import { checkPath, followLink, inodeAt, isOrdinary, placeOf, resolve, type Place } from './walk.js'

const { O_CREAT, O_EXCL, O_TRUNC, O_NOFOLLOW, O_DIRECTORY } = constants

type Name = Pick<Place, 'directory' | 'name'>

export function addName(change: Change, { directory, name }: Name, inode: Inode): Inode {
  change.writer.put(NAMES, nameKey(directory, name), encodeEntry(inode))
  markModified(change, loadInode(change.writer, directory))
  return inode
}

function dropName(change: Change, { directory, name }: Name): void {
  change.writer.delete(NAMES, nameKey(directory, name))
  markModified(change, loadInode(change.writer, directory))
}

/** Makes a directory or a symbolic link. */
export function create(change: Change, path: RawName, mode: number, target?: RawName): void {
  if (target !== undefined) checkPath(target)
  const place = placeOf(change.writer, path)
  if (inodeAt(change.writer, place) !== undefined) throw new Refusal('EEXIST')
  if (place.endsInSlash && mode === S_IFLNK) throw new Refusal('ENOENT')
  addName(change, place, createInode(change, mode, target))
}

/** What `open` would open, or the place where it would create a file. */
export function findToOpen(source: Source, path: RawName, flags: number): Inode | Place {
  const follow = (flags & O_NOFOLLOW) === 0
  const found = flags & O_CREAT ? findOrVacancy(source, path, flags) : resolve(source, path, follow)
  if (!('ino' in found)) return found
  if (flags & O_DIRECTORY && !isDirectory(found)) throw new Refusal('ENOTDIR')
  if (isSymlink(found)) throw new Refusal('ELOOP')
  if (isDirectory(found) && (mayWrite(flags) || flags & (O_CREAT | O_TRUNC))) throw new Refusal('EISDIR')
  return found
}

function findOrVacancy(source: Source, path: RawName, flags: number): Inode | Place {
  for (let place = placeOf(source, path); ;) {
    if (place.endsInSlash && isOrdinary(place.name)) throw new Refusal('EISDIR')
    const inode = inodeAt(source, place)
    if (inode === undefined) return place
    if (flags & O_EXCL) throw new Refusal('EEXIST')
    if (!isSymlink(inode) || flags & O_NOFOLLOW) return inode
    place = followLink(source, place, inode)
  }
}

/** Takes a name away, and its inode too if that can be done here. Otherwise returns the orphan's number. */
export function remove(change: Change, volume: Volume, name: Name, inode: Inode): number | undefined {
  const { writer } = change
  if (isDirectory(inode) && writer.keys(NAMES, nameRange(inode.ino), 1).length > 0) throw new Refusal('ENOTEMPTY')
  dropName(change, name)
  if (volume.mayBeHeld(inode.ino) || !isSmall(writer, inode)) {
    listOrphan(change, inode.ino)
    return inode.ino
  }
  deleteBlocks(writer, inode.content, 0, blocksFor(inode.size))
  writer.delete(INODES, numberKey(inode.ino))
  return undefined
}

export function unlink(change: Change, volume: Volume, path: RawName): number | undefined {
  const place = placeOf(change.writer, path)
  const inode = inodeAt(change.writer, place)
  if (inode === undefined) throw new Refusal('ENOENT')
  if (isDirectory(inode)) throw new Refusal('EISDIR')
  if (place.endsInSlash) throw new Refusal('ENOTDIR')
  return remove(change, volume, place, inode)
}

export function removableDirectory(source: Source, path: RawName): { place: Place; inode: Inode } {
  const place = placeOf(source, path)
  if (!isOrdinary(place.name)) throw new Refusal(({ '.': 'EINVAL', '..': 'ENOTEMPTY' } as const)[place.name] ?? 'EBUSY')
  const inode = inodeAt(source, place)
  if (inode === undefined) throw new Refusal('ENOENT')
  if (!isDirectory(inode)) throw new Refusal('ENOTDIR')
  return { place, inode }
}

export function rmdir(change: Change, volume: Volume, path: RawName): number | undefined {
  const { place, inode } = removableDirectory(change.writer, path)
  return remove(change, volume, place, inode)
}

const liesWithin = (place: Place, { ino }: Inode): boolean => place.directory === ino || place.ancestors.includes(ino)

export function rename(change: Change, volume: Volume, oldPath: RawName, newPath: RawName): number | undefined {
  const { writer } = change
  const from = placeOf(writer, oldPath)
  const to = placeOf(writer, newPath)
  if (!isOrdinary(from.name) || !isOrdinary(to.name)) throw new Refusal('EBUSY')
  const moved = inodeAt(writer, from)
  if (moved === undefined) throw new Refusal('ENOENT')
  const replaced = inodeAt(writer, to)
  if (liesWithin(to, moved)) throw new Refusal('EINVAL')
  if (replaced !== undefined && liesWithin(from, replaced)) throw new Refusal('ENOTEMPTY')
  if (!isDirectory(moved) && (from.endsInSlash || to.endsInSlash)) throw new Refusal('ENOTDIR')
  if (replaced !== undefined) {
    if (replaced.ino === moved.ino) return undefined
    if (isDirectory(moved) !== isDirectory(replaced)) throw new Refusal(isDirectory(moved) ? 'ENOTDIR' : 'EISDIR')
  }
  const orphan = replaced && remove(change, volume, to, replaced)
  dropName(change, from)
  addName(change, to, moved)
  saveInode(change, moved)
  return orphan
}
