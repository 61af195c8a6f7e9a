// An index is a function of the application's, so the tool cannot keep one up. An ordinary index is just built again,
// but a unique one cannot be built over a duplicate, and then every put of the application fails. So the store
// remembers which tables have a unique index, and refuses puts to them that no declared index checks.
import { SegstoreError } from '../../errors.js'
import type { TableName, Writer } from '../../store/engine.js'
import { indexTableOf, UNFINISHED } from './index.js'

/** An empty table, which exists while `table` has a unique index. Release 1 takes it for an old index, and drops it. */
export const uniqueMarkOf = (table: TableName): TableName => indexTableOf(table, 'unique')

/**
 * Recognises a unique index that release 1 made, and so did not mark. Only a unique index has entries with values,
 * which are the primary keys. Two entries are looked at, since one primary key may be empty.
 */
export function holdsUniqueEntries(writer: Writer, storage: TableName): boolean {
  return writer
    .keys(storage, { lower: Buffer.from(UNFINISHED), lowerExclusive: true }, 2)
    .some((key) => Boolean(writer.get(storage, key)?.length))
}

export function uncheckedPut(table: TableName): SegstoreError {
  return new SegstoreError(
    'SEGSTORE_READ_ONLY',
    `The table ${JSON.stringify(table)} has a unique index, which only its application can check. Write while the ` +
      'application has the table open, or add --force if the data is sure to hold no duplicate.',
  )
}
