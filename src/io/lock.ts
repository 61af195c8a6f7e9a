// The owner's lock has two parts, always taken in this order:
// - The store's directory. That needs no free space, cannot be deleted by mistake, and is all that release 1 locks.
// - A regular file in it, because on NFS the lock of a directory is local to each host. Windows has only this part.
import { constants, openSync } from 'node:fs'
import { join } from 'node:path'
import { hasCode, ioError, messageOf, SegstoreError } from '../errors.js'
import type { Lock } from './disk.js'
import { lockers, type Locker, type Target } from './flock.js'
import { openOrCreate } from './ownership.js'
import { checkMaySync } from './permissions.js'
import { isNode, platform } from './platform.js'

const { O_RDONLY, O_RDWR, O_DIRECTORY, O_NOFOLLOW } = constants

/** A store must open on a full disk, and beside an `owner` file that root has left. */
const FILE_IS_OUT_OF_REACH = ['ENOSPC', 'EDQUOT', 'EACCES', 'EPERM', 'EROFS', 'ELOOP']

export async function tryLock(directory: string): Promise<Lock | undefined> {
  checkMaySync(directory)
  const reasons: string[] = []
  for (const locker of lockers()) {
    try {
      return await lockWith(locker, directory)
    } catch (error) {
      // The fault lies with the path and not with the way of locking, unless the flag that locks was refused.
      if (isFromOpen(error) && !hasCode(error, 'ENOTSUP', 'EINVAL')) throw ioError(error, `lock ${directory}`)
      reasons.push(messageOf(error).split('\n')[0])
    }
  }
  const advice = `Writing needs ${whatLockingNeeds()}. Opening with readOnly needs no lock.`
  throw new SegstoreError('SEGSTORE_IO', `Could not lock ${directory} (${reasons.join('; ')}). ${advice}`)
}

function targetsIn(directory: string): Target[] {
  const path = join(directory, platform.lockFile)
  // NFS grants an exclusive lock only to a descriptor that may write.
  const file: Target = { path, isDirectory: false, open: (flags) => openOrCreate(path, O_RDWR | O_NOFOLLOW | flags) }
  const open = (flags: number): number => openSync(directory, O_RDONLY | O_DIRECTORY | flags)
  return platform.opensDirectories ? [{ path: directory, isDirectory: true, open }, file] : [file]
}

async function lockWith(locker: Locker, directory: string): Promise<Lock | undefined> {
  const parts: Lock[] = []
  const release = (): void => {
    for (const part of parts.splice(0).reverse()) part.release()
  }
  try {
    for (const target of targetsIn(directory)) {
      const part = await locker.lock(target)
      if (!part) return void release()
      parts.push(part)
      if (parts.length === 1 && locker.mayDoNothing) await checkExcludes(locker, target)
    }
    return { release }
  } catch (error) {
    if (parts.length > 0 && isFromOpen(error) && hasCode(error, ...FILE_IS_OUT_OF_REACH)) return { release }
    release()
    throw error
  }
}

async function checkExcludes(locker: Locker, target: Target): Promise<void> {
  const second = await locker.lock(target)
  if (!second) return
  second.release()
  throw new Error('a lock was granted twice')
}

const isFromOpen = (error: unknown): boolean => (error as NodeJS.ErrnoException).syscall === 'open'

function whatLockingNeeds(): string {
  const program = 'the flock program of util-linux on the PATH'
  if (!platform.hasFlock) return 'a file system and a runtime that can open a file exclusively, as NTFS and Node can'
  if (!isNode) return `a file system with flock(2), and ${program}, with permission to run it`
  const addon = 'the fs-ext package (npm install fs-ext, which needs a C++ compiler)'
  return `a file system with flock(2), and either ${addon} or ${program}`
}
