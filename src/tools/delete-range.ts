import { shareStore } from '../session/client/shared-session.js'
import type { KeyRange, TableName } from '../store/engine.js'
import { Source } from './source.js'

/** A full store keeps one segment for deletes, and the smallest is 64 KiB. */
const BATCH_BYTES = 32 * 1024
const TOMBSTONE_OVERHEAD_BYTES = 32

/** Deletes, in many commits, the keys of a range. Returns how many. */
export async function deleteRange(
  directory: string,
  table: TableName,
  range: KeyRange,
  { signal, onProgress }: { signal?: AbortSignal; onProgress: (deleted: number) => void },
): Promise<number> {
  // Only keys are read, so nothing is pinned, and the cleaner can make room for the deletes.
  const store = await shareStore(directory, { cacheBytes: 0 })
  let deleted = 0
  let bytes = 0
  const keys: Buffer[] = []
  const commit = async (): Promise<void> => {
    const found = await store.write(keys.splice(0).map((key) => ({ type: 'delete', table, key })))
    onProgress((deleted += found.filter(Boolean).length))
    bytes = 0
  }
  try {
    for await (const { key } of new Source(store.engine).locations(table, range)) {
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
    await store.close()
  }
}
