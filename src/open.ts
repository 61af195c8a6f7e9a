import { Store } from './api/store.js'
import { openSession } from './session/open-session.js'
import type { OpenOptions } from './session/options.js'

/** Opens the store in a directory, and creates it if there is none. */
export async function open(directory: string, options?: OpenOptions): Promise<Store> {
  return new Store(await openSession(directory, options))
}
