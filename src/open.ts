import { Store } from './api/store.js'
import { invalid } from './errors.js'
import type { Restored, RestoreOptions } from './format/replica-settings.js'
import { MemoryDisk } from './io/memory-disk.js'
import { openChecked, openSession } from './session/open-session.js'
import { checkDirectory, checkOpenOptions, type OpenOptions } from './session/options.js'
import type { Session } from './store/session.js'

export const IN_MEMORY = ':memory:'

/** Opens the store in a directory, and creates it if there is none. ':memory:' gives a fresh store with no files. */
export async function open(directory: string, options?: OpenOptions): Promise<Store> {
  return new Store(await (directory === IN_MEMORY ? openInMemory(options) : openSession(directory, options)))
}

/** Makes a new store from a replica, as it was at a moment or as it is now. Every byte is verified. */
export async function restore(url: string, directory: string, options?: RestoreOptions): Promise<Restored> {
  return (await import('./session/from-replica.js')).restore(url, directory, options)
}

/** Takes the options of a store on disk, so that a test can pass those of its application. */
function openInMemory(options: OpenOptions | undefined): Promise<Session> {
  const checked = checkOpenOptions(options)
  if (checked.readOnly || !checked.createIfMissing) {
    throw invalid(`A store in ${IN_MEMORY} is always new, so it takes neither readOnly nor createIfMissing: false.`)
  }
  if (checked.archive) throw invalid(`A store in ${IN_MEMORY} ends with its process, so it cannot have an archive.`)
  if (checked.replicate || checked.follow)
    throw invalid(`A store in ${IN_MEMORY} has no directory, so it can neither replicate nor follow.`)
  const cleaner = checked.cleaner === 'daemon' ? 'inline' : checked.cleaner
  const alone = { ...checked, cleaner, shared: false, mmap: false }
  return openChecked(checkDirectory(IN_MEMORY), alone, { disk: new MemoryDisk() })
}

/**
 * @internal For the adapters. Unless the options say `shared`, the store is shared with the other copies of this package
 * that a bundler or a hot reload has put in this process, and with no one else.
 */
export async function openAmongCopies(directory: string, options: OpenOptions): Promise<Store> {
  return new Store(await openSession(directory, options, { joins: 'copies' }))
}
