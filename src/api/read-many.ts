import type { Bytes, Reader, TableName } from '../store/engine.js'
import { readEach } from '../store/read/fetches.js'
import { PAGE_ROWS } from './cursor.js'
import type { ReadScope } from './scope.js'

/** Reads keys as they are at this call. Many are read from a fixed state, a page at a time, so that the event loop turns. */
export async function readMany<T>(
  scope: Pick<ReadScope, 'read' | 'lease'>,
  table: TableName,
  keys: readonly Bytes[],
  read: (reader: Reader, key: Bytes) => T,
): Promise<T[]> {
  if (keys.length === 1) return scope.read((reader) => [read(reader, keys[0])], table, keys[0])
  const results: T[] = []
  const readPage = (reader: Reader): T[] =>
    readEach(keys.slice(results.length, results.length + PAGE_ROWS), (key) => read(reader, key))
  if (keys.length <= PAGE_ROWS) return scope.read(readPage)
  const lease = await scope.lease()
  try {
    while (results.length < keys.length) results.push(...(await lease.reading(readPage)))
    return results
  } finally {
    lease.close()
  }
}
