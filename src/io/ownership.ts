// What is made inside a store belongs to the store's user, whoever makes it. Otherwise one command run as root would
// lock the application out. Only what this process has just made is handed over, and through a descriptor: the store's
// user can put a link under any name in the directory.
import { closeSync, constants, fchownSync, mkdirSync, openSync, statSync } from 'node:fs'
import { dirname, join, resolve } from 'node:path'
import { hasCode, messageOf } from '../errors.js'

const { O_CREAT, O_DIRECTORY, O_EXCL, O_NOFOLLOW, O_RDONLY } = constants
const ROOT = 0
/**
 * The files whose owner is taken for the store's user: every store has one, and the application must be able to write
 * it.
 */
const WITNESSES = ['checkpoint-a', 'checkpoint-b']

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
  const paths = [...WITNESSES.map((name) => join(directory, name)), ...(self === ROOT ? [directory] : [])]
  const user = paths.map(userOf).find((each) => each !== undefined && each.uid !== ROOT)
  return user?.uid === self ? undefined : user
}

/** Whether this process is the store's user, or else that user owns the path. */
export function isWithinUsersReach(directory: string, path: string): boolean {
  const user = otherUserOf(directory)
  return !user || userOf(path)?.uid === user.uid
}

function userOf(path: string): User | undefined {
  try {
    const { uid, gid } = statSync(path)
    return { uid, gid }
  } catch {
    // Whatever is wrong with the path, the call that makes the file will say it better.
    return undefined
  }
}

/** Opens a file, and makes it for `user` if it is missing. Returns its descriptor. */
export function openOrCreate(path: string, flags: number, user = otherUserOf(dirname(path))): number {
  if (!user) return openSync(path, flags | O_CREAT)
  try {
    const descriptor = openSync(path, flags | O_CREAT | O_EXCL)
    handOver(descriptor, path, user)
    return descriptor
  } catch (error) {
    if (!hasCode(error, 'EEXIST')) throw error
    return openSync(path, flags)
  }
}

/** Makes a directory and its missing parents, for the user of `store` or of their place. Returns the first made. */
export function makeDirectoryInStore(path: string, store?: string): string | undefined {
  const first = mkdirSync(path, { recursive: true })
  if (first !== undefined) handOverDirectories(first, path, otherUserOf(store ?? dirname(first)))
  return first
}

/** Gives new directories to `user`: `last`, and those above it up to `first`. */
export function handOverDirectories(first: string, last: string, user: User | undefined): void {
  for (let path = resolve(last); user && path.length >= resolve(first).length; path = dirname(path)) {
    const descriptor = openSync(path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW)
    handOver(descriptor, path, user)
    closeSync(descriptor)
  }
}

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
