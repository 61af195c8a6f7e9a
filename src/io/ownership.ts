// What is made for a store belongs to the store's user and has the store's modes, whoever makes it. Otherwise one command
// run as root would lock the application out. It starts private. Only what this process has just made is changed, and
// through a descriptor: the store's user can put a link under any name in the directory.
import { closeSync, constants, fchmodSync, fchownSync, fstatSync, mkdirSync, openSync } from 'node:fs'
import { dirname, join, resolve } from 'node:path'
import { hasCode, messageOf } from '../errors.js'
import { type Access, accessOf, CHECKPOINTS, directoryModeOf, forAnotherGroup, lookAt } from './modes.js'
import { hasUsers, PRIVATE_DIRECTORY, PRIVATE_FILE, SET_GROUP_ID, storeAround } from './modes.js'

const { O_CREAT, O_DIRECTORY, O_EXCL, O_NOFOLLOW, O_RDONLY } = constants
const ROOT = 0
const SAME_USER = -1

export interface User {
  uid: number
  gid: number
}

/**
 * The user of the store in `directory`, unless that is root or this process. A directory may be open to a group or to
 * all, so the checkpoints tell. Where there are none, root goes by the directory, and others make a store of their own.
 */
export function otherUserOf(directory: string): User | undefined {
  const self = process.geteuid?.()
  if (self === undefined) return undefined
  const paths = [...CHECKPOINTS.map((name) => join(directory, name)), ...(self === ROOT ? [directory] : [])]
  const user = paths.map(userOf).find((each) => each !== undefined && each.uid !== ROOT)
  return user?.uid === self ? undefined : user
}

/** Whether this process is the store's user, or else that user owns the path. */
export function isWithinUsersReach(directory: string, path: string): boolean {
  const user = otherUserOf(directory)
  return !user || userOf(path)?.uid === user.uid
}

function userOf(path: string): User | undefined {
  const stats = lookAt(path)
  return stats && { uid: stats.uid, gid: stats.gid }
}

/** Opens a file, and makes it for `store` if it is missing. Returns its descriptor. */
export function openOrCreate(path: string, flags: number, store = storeAround(path)): number {
  return openOrCreateFor(path, flags, otherUserOf(store), accessOf(store, path))
}

/** Without a user, the file stays this process's. */
export function openOrCreateFor(path: string, flags: number, user: User | undefined, access: Access): number {
  if (isOwnAlone(user, access)) return openSync(path, flags | O_CREAT, PRIVATE_FILE)
  let descriptor: number
  try {
    descriptor = openSync(path, flags | O_CREAT | O_EXCL, PRIVATE_FILE)
  } catch (error) {
    if (!hasCode(error, 'EEXIST')) throw error
    // A link may lead to a file that is yet to be made, but not on another user's word.
    return openSync(path, user ? flags : flags | O_CREAT, PRIVATE_FILE)
  }
  adopt(descriptor, path, user, access)
  return descriptor
}

/** Makes a directory and its missing parents for this process's user alone. Returns the first made. */
export function makePrivateDirectory(path: string): string | undefined {
  return mkdirSync(path, { recursive: true, mode: PRIVATE_DIRECTORY })
}

/** Makes a directory and its missing parents, for `store` or else the store of their place. Returns the first made. */
export function makeDirectoryInStore(path: string, store?: string): string | undefined {
  const first = makePrivateDirectory(path)
  if (first !== undefined) adoptDirectories(first, path, store ?? dirname(first))
  return first
}

/** Makes new directories the store's: `last`, and those above it up to `first`. */
export function adoptDirectories(first: string, last: string, store: string): void {
  const [user, access] = [otherUserOf(store), accessOf(store, last)]
  eachDirectory(first, last, (descriptor, path) => adopt(descriptor, path, user, access))
}

/** Gives directories to `user`, and leaves their modes: `last`, and those above it up to `first`. */
export function handOverDirectories(first: string, last: string, user: User | undefined): void {
  if (user) eachDirectory(first, last, (descriptor, path) => handOver(descriptor, path, user))
}

function eachDirectory(first: string, last: string, change: (descriptor: number, path: string) => void): void {
  for (let path = resolve(last); hasUsers() && path.length >= resolve(first).length; path = dirname(path)) {
    const descriptor = openSync(path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW)
    change(descriptor, path)
    closeSync(descriptor)
  }
}

const isOwnAlone = (user: User | undefined, { fileMode }: Access): boolean =>
  !hasUsers() || (!user && fileMode === PRIVATE_FILE)

/**
 * Only root may give a file away, and not on every file system. The store still works if that fails, so it is only a
 * warning.
 */
function handOver(descriptor: number, path: string, { uid, gid }: User): void {
  try {
    fchownSync(descriptor, uid, gid)
  } catch (error) {
    const problem = `${JSON.stringify(path)} does not belong to the store's user (${messageOf(error)}).`
    process.emitWarning(`${problem} Give it to that user with "chown ${uid}:${gid}".`)
  }
}

/** Where the group or the mode cannot be set, the file stays more private than the store. */
function adopt(descriptor: number, path: string, user: User | undefined, { fileMode, gid }: Access): void {
  if (user) handOver(descriptor, path, user)
  const stats = fstatSync(descriptor)
  const isInGroup = gid === undefined || stats.gid === gid || succeeds(() => fchownSync(descriptor, SAME_USER, gid))
  const mode = isInGroup ? fileMode : forAnotherGroup(fileMode)
  succeeds(() => fchmodSync(descriptor, stats.isFile() ? mode : directoryModeOf(mode) | (stats.mode & SET_GROUP_ID)))
}

function succeeds(change: () => void): boolean {
  try {
    change()
    return true
  } catch {
    return false
  }
}
