// An adapter takes a directory, or a store that the application has opened and will close.
import { sessionOf, type Store } from '../api/store.js'
import { hasCode, invalid } from '../errors.js'
import { IN_MEMORY } from '../open.js'
import type { OpenOptions } from '../session/options.js'

/** The directory of a path or a store. With a store, `options` may ask for nothing that it does not already do. */
export function directoryOf(location: string | Store, options: OpenOptions): string {
  if (location === IN_MEMORY) throw invalid(`For a store in memory, pass what open('${IN_MEMORY}') resolves to.`)
  if (typeof location === 'string' && location !== '') return location
  if (typeof location !== 'object' || location === null) {
    throw invalid('location must be the path of a directory, or an open store.')
  }
  const { directory, engine } = sessionOf(location)
  for (const [name, value] of Object.entries(options)) {
    if (value === undefined || (name === 'evict' && value === engine.evicts)) continue
    throw invalid(`The store is open already, so ${name} would have no effect. Pass it to open().`)
  }
  return directory
}

/** For an adapter that leaves a store open. One that the application has closed was synced then. */
export async function syncIfOpen(store: Store): Promise<void> {
  await store.sync().catch((error: unknown) => {
    if (!hasCode(error, 'SEGSTORE_CLOSED', 'SEGSTORE_READ_ONLY')) throw error
  })
}
