import type { ReachedStore } from '../session/client/reach.js'
import { openSession } from '../session/open-session.js'
import type { KeyRange, TableName } from '../store/engine.js'
import { Source } from './source.js'

/** A full store keeps one segment for deletes, and the smallest is 64 KiB. */
const BATCH_BYTES = 32 * 1024
const TOMBSTONE_OVERHEAD_BYTES = 32

/** Deletes, in many commits, the keys that the range holds now. Returns how many. */
export async function deleteRange(
  store: ReachedStore,
  table: TableName,
  range: KeyRange,
  { signal, onProgress }: { signal?: AbortSignal; onProgress: (deleted: number) => void },
): Promise<number> {
  // Only keys are read, so nothing is pinned, and the cleaner can make room for the deletes.
  const follower = store.session ? undefined : await openSession(store.directory, { readOnly: true, cacheBytes: 0 })
  let deleted = 0
  let bytes = 0
  const keys: Buffer[] = []
  const commit = async (): Promise<void> => {
    const found = await store.write(keys.splice(0).map((key) => ({ type: 'delete', table, key })))
    onProgress((deleted += found.filter(Boolean).length))
    bytes = 0
  }
  try {
    for await (const { key } of new Source((follower ?? store.session!).engine).locations(table, range)) {
      if (signal?.aborted) break
      keys.push(key)
      bytes += key.length + TOMBSTONE_OVERHEAD_BYTES
      if (bytes >= BATCH_BYTES) await commit()
    }
    await commit()
    await store.sync()
    if (signal?.aborted) throw new Error('Interrupted.')
    return deleted
  } finally {
    await follower?.close()
  }
}
