import { invalid } from '../../errors.js'
import { signatureOf } from '../../format/table-definition.js'
import type { Reader } from '../../store/engine.js'
import { fieldIndexer, indexerOf } from '../../store/tables/fields.js'
import { describe } from '../checks.js'
import type { Definition } from '../definition.js'
import type { ReadScope } from '../scope.js'
import type { Access, Search } from './find.js'
import type { FunctionIndex } from './function-index.js'
import { type IndexKey, type IndexRange, selectTerms } from './query.js'

/** Which index a query means: the one that its table object declares, or else the one that is saved under that name. */
export function searchOf<T>(
  scope: ReadScope,
  table: Definition,
  name: string,
  query: IndexKey | IndexRange,
  makeItem: Search<T>['makeItem'],
): Search<T> {
  const { functions } = scope.definitions
  const declared = table.declared(name)
  const own = table.functions.find((index) => index.name === name)
  const byFunction = own ?? (declared?.fields ? undefined : functions.latest(table.name, name))
  const spec =
    declared ??
    (own ? { name, unique: own.isUnique } : scope.definitions.indexOf(table.name, name)) ??
    (byFunction && { name, unique: false })
  if (!spec) throw noSuchIndex(table, name)

  const access = (source: Reader): Access | undefined => {
    const standing = byFunction?.standingIn(source)
    if (standing && 'saved' in standing) {
      const finding = byFunction!.vouchFor(source, standing.saved)
      if (finding === 'pending') return undefined
      return { saved: finding === 'agrees' ? standing.saved : undefined, indexer: byFunction!.indexer }
    }
    const definition = source.definition(table.name)
    const saved = definition?.indexes.find((index) => index.name === name)
    if (isPreferred(byFunction, own, saved !== undefined && standing?.kind === 'retired'))
      return { saved: undefined, indexer: byFunction.indexer }
    if (saved && signatureOf(saved) === signatureOf(spec))
      return { saved, indexer: indexerOf(table.name, saved, definition!) }
    if (spec.fields)
      return { saved: undefined, indexer: fieldIndexer(table.name, spec, scope.definitions.encodingOf(table)) }
    if (saved && !declared) return { saved, indexer: indexerOf(table.name, saved, definition!) }
    throw noSuchIndex(table, name)
  }
  const onBacklog = (): void => byFunction && functions.tend(byFunction)
  const datesMayBeText = scope.definitions.encodingOf(table).name === 'json'
  // Inside a transaction, two keys may share a unique term until the commit.
  const terms = selectTerms(query, scope.kind === 'transaction' ? { ...spec, unique: false } : spec, datesMayBeText)
  return { table: table.name, name, query: terms, access, onBacklog, makeItem }
}

/** A table object that does not declare the function itself goes with the index that has replaced it. */
const isPreferred = (
  index: FunctionIndex | undefined,
  own: FunctionIndex | undefined,
  isReplaced: boolean,
): index is FunctionIndex => index !== undefined && (index === own || !isReplaced)

function noSuchIndex(table: Definition, name: unknown): Error {
  const asked = typeof name === 'string' ? JSON.stringify(name) : describe(name)
  return invalid(`Table ${JSON.stringify(table.name)} has no index ${asked}. Declare it in the options of table().`)
}
