import type { Span } from '../keys/span.js'
import type { TableName } from '../store/engine.js'
import { PAGE_ROWS } from './cursor.js'
import type { Selection } from './ranges.js'
import type { ReadScope } from './scope.js'

/** Walks the keys of a fixed state, a page at a time, so that the event loop turns. It reads no value. */
export async function countKeys(scope: ReadScope, table: TableName, { span, limit }: Selection): Promise<number> {
  const lease = await scope.lease(table)
  try {
    let count = 0
    for (let rest: Span | undefined = span; rest && count < limit;) {
      const from: Span = rest
      const page = await lease.reading((source) => source.page(table, from, Math.min(PAGE_ROWS, limit - count)))
      count += page.rows.length
      rest = page.rest
    }
    return count
  } finally {
    lease.close()
  }
}
