import type { Span } from '../keys/span.js'
import { withSharedStore } from '../session/client/shared-session.js'
import type { TableName } from '../store/engine.js'
import { Source } from './source.js'

/** Clears a range in one commit. Returns how many keys it had just before. */
export function deleteRange(
  directory: string,
  table: TableName,
  span: Span,
  { signal, onProgress }: { signal?: AbortSignal; onProgress: (counted: number) => void },
): Promise<number> {
  return withSharedStore(directory, async ({ engine }) => {
    const keys = new Source(engine).locations(table, span.toKeyRange())
    let count = 0
    while (!(await keys.next()).done) {
      if (signal?.aborted) throw new Error('Interrupted. Nothing was deleted.')
      onProgress(++count)
    }
    const batch = engine.newBatch()
    batch.clear(table, span)
    await engine.submit(batch, true)
    return count
  })
}
