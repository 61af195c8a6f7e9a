// What both programs say when a file is not the user's that it should be.
import { existsSync, readFileSync, statSync } from 'node:fs'
import { dirname, resolve } from 'node:path'
import { hasCode } from '../errors.js'
import { lookAt } from '../io/modes.js'
import { otherUserOf } from '../io/ownership.js'
import { warn } from './output.js'

const ROOT = 0

/** A name that `chown` takes. */
export function userName(uid: number): string {
  try {
    return new RegExp(`^([^:\\n]+):[^:\\n]*:${uid}:`, 'm').exec(readFileSync('/etc/passwd', 'utf8'))?.[1] ?? `${uid}`
  } catch {
    return `${uid}`
  }
}

/** Of the path, or else of the nearest directory above it that can be seen. */
function nearestOwner(path: string): { path: string; uid: number } {
  const full = resolve(path)
  const stats = lookAt(full)
  return stats ? { path: full, uid: stats.uid } : nearestOwner(dirname(full))
}

/** If the error comes from a refused access to another user's file, says whose that is. */
export function whoseFile(error: unknown): string | undefined {
  if (!(error instanceof Error)) return undefined
  const { path } = error as NodeJS.ErrnoException
  const self = process.geteuid?.()
  if (!hasCode(error, 'EACCES', 'EPERM') || typeof path !== 'string' || self === undefined)
    return whoseFile(error.cause)
  const owner = nearestOwner(path)
  if (owner.uid === self) return undefined
  return `${JSON.stringify(owner.path)} belongs to user ${userName(owner.uid)}, and this is user ${userName(self)}.`
}

function sayHowToHandOver(path: string, uid: number, why: string): void {
  const [self, user] = [userName(process.geteuid!()), userName(uid)]
  warn(`${JSON.stringify(path)} belongs to user ${self}${why} "chown -R ${user}" gives it to user ${user}.`)
}

/** For what a command has made from a store, outside of it. */
export function noteForeignOutput(directory: string, path: string): void {
  const user = otherUserOf(directory)
  if (user && statSync(path, { throwIfNoEntry: false })?.uid === process.geteuid!()) {
    sayHowToHandOver(path, user.uid, ", not to the store's user.")
  }
}

/**
 * Runs work that may make a store, and says so if root has made one that is likely meant for another user: it lies in
 * that user's directory, or that user ran sudo.
 */
export async function notingNewStore<T>(directory: string, work: () => Promise<T>): Promise<T> {
  if (process.geteuid?.() !== ROOT || existsSync(directory)) return work()
  const uid = nearestOwner(directory).uid || Number(process.env.SUDO_UID)
  try {
    return await work()
  } finally {
    if (uid > 0 && existsSync(directory)) sayHowToHandOver(directory, uid, ', and no other user can open it.')
  }
}
