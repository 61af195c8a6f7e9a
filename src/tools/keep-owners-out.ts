import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { messageOf, SegstoreError } from '../errors.js'
import type { Lock } from '../io/disk.js'
import { atExit } from '../io/exit.js'
import { realDisk } from '../io/real-disk.js'
import { OWNER_FILE } from '../log/directory.js'
import { writeHolder } from '../session/owner/holder.js'
import { takeLock } from '../session/owner/take-lock.js'
import { tracer } from '../trace.js'

/** Takes the lock without opening the store. The `owner` file tells others who they wait for, and is then put back. */
export async function keepOwnersOut(directory: string): Promise<Lock> {
  const lock = await takeLock(realDisk, directory, 'tool').catch(refuseBesideOwner)
  const path = join(directory, OWNER_FILE)
  const before = ifPossible(() => readFileSync(path))
  if (before) writeHolder(realDisk, directory, 'tool')
  const release = (): void => {
    cancelAtExit()
    if (before) ifPossible(() => writeFileSync(path, before))
    lock.release()
  }
  const cancelAtExit = atExit(release)
  return { release }
}

/** The file is only a hint, and the store may be on a read-only file system. */
function ifPossible<T>(work: () => T): T | undefined {
  try {
    return work()
  } catch (error) {
    tracer('owner')('the owner file: %s', messageOf(error))
    return undefined
  }
}

export function refuseBesideOwner(cause: unknown): never {
  if (!(cause instanceof SegstoreError) || cause.code !== 'SEGSTORE_LOCKED') throw cause
  const advice = ' Close it there before a repair. "segstore check" and "segstore copy" work beside it.'
  throw new SegstoreError(cause.code, cause.message.replace(/ Close it there.*/, advice), { cause })
}
