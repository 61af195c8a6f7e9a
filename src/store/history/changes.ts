// What history gives: users' commits as plain data, which names its tables and owns its bytes.
import type { Stamp } from '../../format/stamp.js'
import type { TableDefinition } from '../../format/table-definition.js'
import type { Span } from '../../keys/span.js'
import type { TableName } from '../read/reader.js'
import type { Batch } from '../write/batch.js'

export interface LoggedPut {
  readonly type: 'put'
  readonly key: Buffer
  /** As it is stored, with its chunks joined. */
  readonly value: Buffer
  /** COMPRESSED and EXPIRES. */
  readonly flags: number
  /** 0 for never. */
  readonly expiresAtMs: number
}

export type LoggedChange = {
  readonly table: TableName
  /** The last that the table has had: its present one, or the one that it was dropped with. */
  readonly definition?: TableDefinition | undefined
} & (
  | LoggedPut
  | { readonly type: 'delete'; readonly key: Buffer }
  | { readonly type: 'clear'; readonly span?: Span | undefined }
  | { readonly type: 'make' }
  | { readonly type: 'drop' }
)

export interface Commit extends Stamp {
  readonly changes: LoggedChange[]
}

/** For a batch that `isVerbatim`. */
export function addToBatch(batch: Batch, change: LoggedChange): void {
  const { table } = change
  if (change.type === 'put') {
    batch.put(table, change.key, change.value, { expiresAtMs: change.expiresAtMs }).flags |= change.flags
  } else if (change.type === 'delete') batch.delete(table, change.key)
  else if (change.type === 'drop') batch.drop(table)
  else batch.clear(table, change.type === 'clear' ? change.span : undefined)
}
