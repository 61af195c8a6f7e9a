// Changes of a table's definition. Each records, in its own commit, the work that it leaves to be done.
import { SegstoreError } from '../../errors.js'
import {
  BUILDS,
  DEFINITIONS,
  encodeDefinitionKey,
  entriesOf,
  MAX_DEFINITION_BYTES,
  nameIn,
} from '../../format/table-definition.js'
import { type RetiredIndex, signatureOf, type TableDefinition, termsOf } from '../../format/table-definition.js'
import { Span } from '../../keys/span.js'
import { locateDefinition, type Location, type Reader, type TableName } from '../read/reader.js'
import type { Writer } from '../write/writer.js'
import { type Declaration, isComputable, withoutIndex } from './declaration.js'
import { idPrefix } from './entries.js'
import { retirementWarning } from './refusals.js'
import { recordSweep } from './sweep-records.js'

const SERVES_REMOVAL = { servesRemoval: true }

/** The first and the last `count` rows of a table. */
export const sampleOf = (reader: Reader, table: TableName, count: number): Location[] =>
  [false, true].flatMap((reverse) => reader.scan(table, { reverse }, count))

export const isEmpty = (reader: Reader, table: TableName): boolean => reader.scan(table, {}, 1).length === 0

/** The definition with a declaration in force: `saved` itself if that changes nothing. Throws if the two contradict. */
export function declared(
  reader: Reader,
  table: TableName,
  declaration: Declaration,
  isFresh: boolean,
  saved = reader.definition(table),
): TableDefinition | undefined {
  const circumstances = { table, isFresh, exists: reader.hasTable(table), isEmpty: () => isEmpty(reader, table) }
  return declaration.applyTo(saved, circumstances)
}

export function declare(writer: Writer, table: TableName, declaration: Declaration, isFresh: boolean): void {
  const saved = writer.definition(table)
  const definition = declared(writer, table, declaration, isFresh, saved)
  if (definition !== saved) return saveDefinition(writer, table, definition)
  declaration.metBy = definition
  if (definition && !isFresh) warnOfLostConstraints(writer, table, declaration, definition)
}

const warnedOf = new WeakSet<RetiredIndex>()

/** A running program has had no word that another has replaced its unique index. `dropIndex` needs none. */
function warnOfLostConstraints(
  writer: Writer,
  table: TableName,
  { indexes }: Declaration,
  saved: TableDefinition,
): void {
  for (const index of indexes) {
    const retired = index.unique && index.fields && saved.retired.find((each) => each.signature === signatureOf(index))
    if (!retired || retired.by === 'drop' || warnedOf.has(retired)) continue
    warnedOf.add(retired)
    writer.warn(retirementWarning(table, index))
  }
}

/** Returns whether there was such an index. Those that it had replaced may be declared again afterwards. */
export function dropIndex(writer: Writer, table: TableName, name: string): boolean {
  const saved = writer.definition(table)
  const index = saved?.indexes.find((each) => each.name === name)
  if (!saved || !index) return false
  const { retired, ...rest } = withoutIndex(saved, index, 'drop')
  saveDefinition(
    writer,
    table,
    { ...rest, retired: retired.map((each) => (nameIn(each.signature) === name ? { ...each, by: 'drop' } : each)) },
    true,
  )
  return true
}

/** For indexes that can no longer be trusted, after damage or in a copy that left them out. */
export function rebuildIndexes(writer: Writer, table: TableName, saved = writer.definition(table)): void {
  if (!saved) return
  dropEntries(writer, table)
  saveDefinition(
    writer,
    table,
    { ...saved, indexes: saved.indexes.map((index) => ({ ...index, build: 'running' })) },
    true,
  )
}

/** Undefined removes the definition, and the indexes with it. A change that `servesRemoval` works in a full store. */
export function saveDefinition(
  writer: Writer,
  table: TableName,
  definition: TableDefinition | undefined,
  servesRemoval = false,
): void {
  const before = writer.definition(table)?.indexes ?? []
  const indexes = definition?.indexes ?? []
  const gone = before.filter(({ id }) => !indexes.some((index) => index.id === id))
  if (gone.length === before.length) dropEntries(writer, table)
  else if (gone.length > 0 && writer.hasTable(entriesOf(table))) {
    for (const { id } of gone) writer.clear(entriesOf(table), new Span().withPrefix(idPrefix(id)))
    recordSweep(writer, table, new Span())
  }

  const old = locateDefinition(writer, table)
  if (old) writer.batch.delete(DEFINITIONS, old.key)
  if (!definition) return
  const key = encodeDefinitionKey(table, definition)
  if (Buffer.byteLength(key) > MAX_DEFINITION_BYTES) {
    const problem = `The definition of table ${JSON.stringify(table)} is over the limit of ${MAX_DEFINITION_BYTES} bytes.`
    throw new SegstoreError('SEGSTORE_TOO_LARGE', `${problem} Give it fewer indexes.`)
  }
  writer.put(DEFINITIONS, key, '', { servesRemoval })
  if (indexes.some((index) => index.build === 'running' && isComputable(index, definition)))
    writer.put(BUILDS, table, '', SERVES_REMOVAL)
}

export function dropEntries(writer: Writer, table: TableName): void {
  for (const name of [entriesOf(table), termsOf(table)]) if (writer.hasTable(name)) writer.drop(name)
}
