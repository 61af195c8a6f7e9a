import { Store } from './api/store.js'
import { openSession } from './session/open-session.js'
import type { OpenOptions } from './session/options.js'

/** Opens the store in a directory, and creates it if there is none. */
export async function open(directory: string, options?: OpenOptions): Promise<Store> {
  return new Store(await openSession(directory, options))
}

/**
 * @internal For the adapters. Unless the options say `shared`, the store is shared with the other copies of this package
 * that a bundler or a hot reload has put in this process, and with no one else.
 */
export async function openAmongCopies(directory: string, options: OpenOptions): Promise<Store> {
  return new Store(await openSession(directory, options, { joins: 'copies' }))
}
