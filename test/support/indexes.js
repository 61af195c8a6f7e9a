// Looks at a table's indexes as they are stored. A query would hide entries that are left over.
import assert from 'node:assert/strict'
import { sessionOf } from '#src/api/store.js'
import { entriesOf, SWEEPS, termsOf } from '#src/format/table-definition.js'
import { idOf, parseEntry, splitItems } from '#src/store/tables/entries.js'
import { until } from './processes.js'

const ID_BYTES = 2

export const engineOf = (store) => sessionOf(store).engine

/** Each as its item and its key, in latin1. */
function entriesIn(engine, table) {
  const rows = engine.scan(entriesOf(table), {}, Infinity).filter(({ key }) => key.length > ID_BYTES)
  return rows.map((row) => {
    const { term, key } = parseEntry(engine, row)
    return row.key.toString('latin1', 0, ID_BYTES) + term + key.toString('latin1')
  })
}

export const entryCount = (store, table = 'users') => entriesIn(engineOf(store), table).length

/** The entries are exactly those that the keys' records list, and unless a sweep is recorded, each of those keys exists. */
export function checkIndexes(engine, table) {
  const ids = engine.definition(table)?.indexes.map(({ id }) => id) ?? []
  const listed = engine.scan(termsOf(table), {}, Infinity).flatMap((row) => {
    if (!engine.hasTable(SWEEPS)) assert.ok(engine.locate(table, row.key), `${row.key} has entries and no value`)
    const items = splitItems(engine.read(row).toString('latin1')).filter((item) => ids.includes(idOf(item)))
    return items.map((item) => item + row.key.toString('latin1'))
  })
  assert.deepEqual(entriesIn(engine, table).sort(), listed.sort())
  return listed.length
}

export const untilSwept = (store) => until(() => !engineOf(store).hasTable(SWEEPS))

/** Resolves once the table has this many indexes, and all are complete. */
export function untilBuilt(store, table, count) {
  const indexes = () => engineOf(store).definition(table)?.indexes ?? []
  return until(() => indexes().length === count && indexes().every(({ build }) => !build))
}
