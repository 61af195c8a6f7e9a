import { createHash } from 'node:crypto'
import { type Encoding, textOf } from '../../encodings/encoding.js'
import { hasCode, invalid, messageOf, SegstoreError } from '../../errors.js'
import { type Binary, fromBinary, toBinary } from '../../keys/span.js'
import { INTERNAL_TABLE_PREFIX, type TableName } from '../../store/engine.js'
import { checkFlag, checkFunction, checkName, checkOptions, describe } from '../checks.js'
import { callInside } from '../user-functions.js'
import { type IndexKey, leadingTerm, termOf } from './terms.js'

/** Gives a value's key in an index: one, several, or none (undefined or null). It must depend on the value alone. */
export type IndexFunction<V> = (value: V) => IndexKey | null | undefined | readonly (IndexKey | null | undefined)[]

export interface IndexOptions<V> {
  key: IndexFunction<V>
  /** Refuse a write that would give two entries the same key in this index. */
  unique?: boolean | undefined
  /** Change it to have the index rebuilt when `key` behaves differently though its own source is the same. */
  version?: string | number | undefined
}

export type IndexDeclaration<V> = IndexFunction<V> | IndexOptions<V>

const INDEX_PREFIX = `${INTERNAL_TABLE_PREFIX}index\0`

/** An index's table holds this key, which no entry can have, until it is complete. */
export const UNFINISHED = ''

/** Indexes are derived data: a copy of a store may leave them out, and a partial copy must. */
export const isIndexTable = (name: TableName): boolean => name.startsWith(INDEX_PREFIX)

export const indexTableOf = (table: TableName, suffix: string): TableName => `${INDEX_PREFIX}${table}\0${suffix}`

/** The table that an index's table belongs to. */
export const indexedTable = (storage: TableName): TableName => storage.slice(INDEX_PREFIX.length).split('\0')[0]

/**
 * A declared index, kept in a table of its own. In a unique index an entry is term → primary key; in another it is
 * term + primary key → nothing. An entry may outlive its value, which eviction or damage can take without a word, so
 * it counts only while that value still yields its term.
 */
export class Index {
  readonly unique: boolean
  /** Holds a fingerprint of the declaration, so that a changed one is simply another index. */
  readonly storage: TableName
  readonly #keysOf: IndexFunction<unknown>

  constructor(
    readonly table: TableName,
    readonly encoding: Encoding,
    readonly name: string,
    declaration: IndexDeclaration<never>,
  ) {
    checkName(name, "An index's name")
    const options = typeof declaration === 'function' ? { key: declaration } : (declaration ?? null)
    checkOptions(options, ['key', 'unique', 'version'], `${this.#title}, unless it is a function,`)
    const { key, unique, version = '' } = options
    checkFunction(key, `The key of index ${JSON.stringify(name)}`)
    if (typeof version !== 'string' && typeof version !== 'number') {
      throw invalid(`An index's version must be a string or a number, not ${describe(version)}.`)
    }
    this.unique = checkFlag(unique, 'unique')
    this.#keysOf = key as IndexFunction<unknown>
    const identity = JSON.stringify([name, String(key), this.unique, version, encoding.name])
    this.storage = indexTableOf(table, createHash('sha256').update(identity).digest('hex').slice(0, 16))
  }

  /** The function is given the value as a read would return it, so that it yields the same terms ever after. */
  termsOf(bytes: Buffer): Binary[] {
    try {
      const keys = [callInside('index', this.#keysOf, this.encoding.decode(bytes))].flat()
      return [...new Set(keys.filter((key) => key !== undefined && key !== null).map(termOf))]
    } catch (cause) {
      const message = `${this.#title} cannot take a value: ${messageOf(cause)}`
      const code = hasCode(cause, 'SEGSTORE_TOO_LARGE') ? 'SEGSTORE_TOO_LARGE' : 'SEGSTORE_INVALID'
      throw new SegstoreError(code, message, { cause })
    }
  }

  entryKey(term: Binary, primaryKey: Binary): Buffer {
    return fromBinary(this.unique ? term : term + primaryKey)
  }

  entryValue(primaryKey: Binary): Buffer {
    return fromBinary(this.unique ? primaryKey : '')
  }

  parseEntry(key: Buffer, readValue: () => Buffer): { term: Binary; primaryKey: Buffer } {
    const term = leadingTerm(toBinary(key))
    return { term, primaryKey: this.unique ? readValue() : Buffer.from(key.subarray(term.length)) }
  }

  duplicate(primaryKey: Binary, holder: Binary): SegstoreError {
    const [first, second] = [holder, primaryKey].map((key) => quoted(fromBinary(key)))
    return invalid(
      `${this.#title} is unique, but ${first} and ${second} have the same key in it. Change or delete one.`,
    )
  }

  get droppedElsewhere(): string {
    const cause = 'another process writes to the table without declaring it the same way, and so drops it'
    const cost = this.unique ? 'has to be built again before a put' : 'is not used for now, which makes find slow'
    return `${this.#title} ${cost}: ${cause}. Declare the same indexes in every process.`
  }

  get #title(): string {
    return `Index ${JSON.stringify(this.name)} of table ${JSON.stringify(this.table)}`
  }
}

function quoted(key: Buffer): string {
  const text = textOf(key)
  return text === undefined ? `0x${key.toString('hex')}` : JSON.stringify(text)
}
