import { open as openStore, sessionOf, type Store } from './api/store.js'
import { recoverFiles } from './files/volume.js'
import type { OpenOptions } from './owner/options.js'

/** Opens the store in a directory, and creates it if there is none. */
export async function open(directory: string, options?: OpenOptions): Promise<Store> {
  const store = await openStore(directory, options)
  // A crash may have left blocks of nameless files. They must be freed even if this program never uses files.
  await recoverFiles(sessionOf(store).engine)
  return store
}
