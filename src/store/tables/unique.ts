// What a put has to wait for, or be checked against, before it may claim a key in a unique index on fields.
import { hasCode } from '../../errors.js'
import { entriesOf, type IndexSpec, type SavedIndex, signatureOf } from '../../format/table-definition.js'
import type { TableDefinition } from '../../format/table-definition.js'
import { type Binary, fromBinary, Span, toBinary } from '../../keys/span.js'
import type { Reader } from '../read/reader.js'
import type { Change } from '../write/batch.js'
import { passable, type Step } from '../write/writer.js'
import { buildOrGiveUp, buildSome } from './build.js'
import { isComputable } from './declaration.js'
import { declare } from './definitions.js'
import { idPrefix, parseEntry } from './entries.js'
import { indexerOf } from './fields.js'
import { duplicateError } from './refusals.js'
import { hasNullPart } from './terms.js'

/** A put's new terms in an index that does not itself refuse duplicates. */
export interface Claim {
  readonly change: Change
  readonly index: SavedIndex
  readonly terms: readonly Binary[]
}

/** Whether the put's writer declares the index as unique. It may since have been saved as the same, without that. */
function isDeclaredUnique({ declaration }: Change, index: IndexSpec): boolean {
  if (!declaration?.indexes.some(({ name, unique }) => unique && name === index.name)) return false
  return declaration.indexes.some((each) => signatureOf(each) === signatureOf({ ...index, unique: true }))
}

/**
 * What has to be committed before a put. An index can tell a duplicate only once it has every entry, but a put that
 * leaves its key's terms as they are makes none. A stuck build binds only those who declare the index.
 */
export function stepBeforePut(reader: Reader, change: Change, definition: TableDefinition): Step | undefined {
  const { table, declaration } = change
  const isAwaited = (index: SavedIndex): boolean =>
    index.build !== undefined &&
    isComputable(index, definition) &&
    ((index.unique && index.build === 'running') || isDeclaredUnique(change, index)) &&
    newTerms(reader, change, index, definition).length > 0
  const awaited = definition.indexes.find(isAwaited)
  if (!awaited) return undefined
  const build = isDeclaredUnique(change, awaited) ? buildSome : buildOrGiveUp
  return passable((first) => {
    if (declaration) declare(first, table, declaration, false)
    const index = first.definition(table)?.indexes.find(({ name, build }) => name === awaited.name && build)
    if (index) build(first, table, index, indexerOf(table, index, definition)!)
  })
}

/** Whether `stepBeforePut` may give a step, going by a definition that may be out of date. */
export function mayAwaitBuild({ type, declaration }: Change, { indexes }: TableDefinition): boolean {
  const isNew = ({ name, unique }: IndexSpec): boolean => unique && !indexes.some((index) => index.name === name)
  return (
    type === 'put' && (indexes.some(({ build }) => build === 'running') || declaration?.indexes.some(isNew) === true)
  )
}

/** A program that still declares an index as unique stores no duplicate, though others now may. Call before the put. */
export function claimsOf(reader: Reader, change: Change, definition: TableDefinition): Claim[] {
  return definition.indexes
    .filter((index) => !index.unique && isDeclaredUnique(change, index) && isComputable(index, definition))
    .map((index) => ({ change, index, terms: newTerms(reader, change, index, definition) }))
}

/** Call once the indexes have followed the whole call. */
export function checkClaim(reader: Reader, { change, index, terms }: Claim): void {
  const { table } = change
  for (const term of terms) {
    const span = new Span().withPrefix(idPrefix(index.id) + term)
    if (!reader.locate(entriesOf(table), fromBinary(span.start + change.binaryKey!))) continue
    for (let rest: Span | undefined = span; rest;) {
      const page = reader.page(entriesOf(table), rest, 2)
      const keys = page.rows.map((row) => parseEntry(reader, row).key)
      const holder = keys.find((key) => !key.equals(change.key) && reader.locate(table, key))
      if (holder)
        throw duplicateError(table, reader.definition(table)!, index, term, toBinary(holder), change.binaryKey!)
      rest = page.rest
    }
  }
}

/** The terms that only one key may have, and that the key's present value lacks. */
function newTerms(reader: Reader, change: Change, index: SavedIndex, definition: TableDefinition): Binary[] {
  const indexer = indexerOf(change.table, index, definition)!
  const termsOf = (read: () => Buffer | undefined): Binary[] => {
    try {
      const value = read()
      return value ? indexer(value) : []
    } catch (error) {
      // A new value that the index cannot take is refused later, and an old one has no terms.
      if (hasCode(error, 'SEGSTORE_INVALID', 'SEGSTORE_TOO_LARGE', 'SEGSTORE_CORRUPT')) return []
      throw error
    }
  }
  const old = new Set(termsOf(() => reader.get(change.table, change.key)))
  return termsOf(() => change.value()).filter((term) => !old.has(term) && !hasNullPart(term))
}
