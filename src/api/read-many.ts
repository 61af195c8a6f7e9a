import type { Bytes, Reader, TableName } from '../store/engine.js'
import { readEach } from '../store/read/fetches.js'
import { ForwardingReader } from '../store/read/reader.js'
import { PAGE_BYTES, PAGE_ROWS } from './cursor.js'
import type { ReadScope } from './scope.js'

/** The values of these tell how many keys the next page may have. */
const FIRST_PAGE_KEYS = 16

export type ManyScope = Pick<ReadScope, 'engine' | 'read' | 'lease'>

/** Reads keys as they are at this call. Many are read from a fixed state, a page at a time, so that the event loop turns. */
export async function readMany<T>(
  scope: ManyScope,
  table: TableName,
  keys: readonly Bytes[],
  read: (reader: Reader, key: Bytes) => T,
): Promise<T[]> {
  if (keys.length === 1) return scope.read((reader) => [read(reader, keys[0])], table, keys[0])
  // For a read-only store, fixing a state takes a call to the owner.
  if (keys.length <= (scope.engine.readOnly ? PAGE_ROWS : FIRST_PAGE_KEYS)) {
    return scope.read((reader) => readEach(keys, (key) => read(reader, key)), table)
  }
  const results: T[] = []
  let pageKeys = FIRST_PAGE_KEYS
  const readPage = (source: Reader): T[] => {
    const reader = new WeighingReader(source)
    const page = readEach(keys.slice(results.length, results.length + pageKeys), (key) => read(reader, key))
    pageKeys = Math.min(PAGE_ROWS, Math.ceil((pageKeys * PAGE_BYTES) / reader.bytes))
    return page
  }
  const lease = await scope.lease(table)
  try {
    while (results.length < keys.length) results.push(...(await lease.reading(readPage)))
    return results
  } finally {
    lease.close()
  }
}

class WeighingReader extends ForwardingReader {
  bytes = 0

  constructor(private readonly base: Reader) {
    super()
  }

  override get(table: TableName, key: Bytes): Buffer | undefined {
    const value = this.base.get(table, key)
    this.bytes += value?.length ?? 0
    return value
  }

  protected source(): Reader {
    return this.base
  }
}
