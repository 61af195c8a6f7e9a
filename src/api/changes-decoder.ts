import { type Encoding, textOf } from '../encodings/encoding.js'
import { KEY_ENCODINGS, type KeyEncoding, type KeyEncodingName } from '../encodings/keys.js'
import type { Tuple } from '../encodings/tuple.js'
import { encodingNamed, VALUE_ENCODINGS } from '../encodings/values.js'
import { hasCode, invalid, messageOf, SegstoreError } from '../errors.js'
import { COMPRESSED } from '../format/entry.js'
import type { TableDefinition } from '../format/table-definition.js'
import { type Binary, fromBinary, pastPrefix, Span, toBinary } from '../keys/span.js'
import { type Bytes, INTERNAL_TABLE_PREFIX, type TableName } from '../store/engine.js'
import type { LoggedChange, LoggedPut } from '../store/history/changes.js'
import { inflated } from '../store/read/values.js'
import { isView } from '../store/tables/declaration.js'
import { checkArray, checkName } from './checks.js'
import { type Definitions, missingEncoding } from './definitions.js'
import { type Range, refuseSlips } from './ranges.js'

/** Every bound that is there applies. */
export type ClearedRange<K = unknown> = Omit<Range<K, K>, 'reverse' | 'limit'>

/** `table` is a table's name, and '' for the default one. */
export type Change<V = unknown, K = unknown> =
  | { readonly type: 'put'; readonly table: string; readonly key: K; readonly value: V; readonly expiresAtMs?: number }
  | { readonly type: 'delete'; readonly table: string; readonly key: K }
  | { readonly type: 'clear'; readonly table: string; readonly range?: ClearedRange<K> }
  | { readonly type: 'drop'; readonly table: string }

export interface ChangeFilter {
  /** By name, or as open tables, whose encodings are then used. All by default. */
  tables?: readonly (string | object)[] | undefined
  /** Only the keys that start with it. */
  prefix?: Bytes | Tuple
}

interface Encodings {
  readonly keys: KeyEncoding
  readonly values: Encoding
}

/** Picks the changes that a feed has asked for, and decodes them as their tables would. */
export class ChangeDecoder {
  /** Undefined for all tables. Those that were given by name have no encodings here. */
  readonly #asked: Map<TableName, Encodings | undefined> | undefined
  readonly #prefix: { readonly span: Span; readonly isTuple: boolean } | undefined
  readonly #known = new Map<TableName, Encodings & { readonly saved: TableDefinition | undefined }>()

  constructor(
    private readonly definitions: Definitions,
    filter: ChangeFilter,
  ) {
    const { tables, prefix } = filter
    if ('prefix' in filter) {
      refuseSlips({ prefix })
      const isTuple = Array.isArray(prefix)
      const bytes = KEY_ENCODINGS[isTuple ? 'tuple' : 'buffer'].encode(prefix, 'prefix')
      this.#prefix = { span: new Span().withPrefix(toBinary(bytes)), isTuple }
    }
    if (tables === undefined) return
    checkArray(tables, 'tables')
    if (tables.length === 0) throw invalid('tables is empty, so no change would ever come. For all, leave it out.')
    this.#asked = new Map()
    for (const table of tables) {
      const open = typeof table === 'string' ? undefined : definitions.resolve(table)
      this.#asked.set(open?.name ?? checkName(table, "A table's name"), open)
    }
    const isTuple = this.#prefix?.isTuple
    if (isTuple === undefined) return
    // A table that is only named may not exist yet, and so may still get either kind of key.
    const mayMatch = ([name, open]: [TableName, Encodings | undefined]): boolean => {
      const keys = open?.keys ?? definitions.resolve(name).keys
      return (keys.name === 'tuple') === isTuple || (!open && isTuple)
    }
    if (![...this.#asked].some(mayMatch)) {
      const advice = isTuple ? 'have no tuple keys. Give a string or bytes' : 'have tuple keys. Give an array'
      throw invalid(`No change could match this prefix, since these tables ${advice}.`)
    }
  }

  readonly wants = (table: TableName): boolean => this.#asked?.has(table) ?? !table.startsWith(INTERNAL_TABLE_PREFIX)

  /** The program may have declared a table since. */
  forgetTables(): void {
    this.#known.clear()
  }

  decode(logged: readonly LoggedChange[]): Change[] {
    const changes: Change[] = []
    for (const each of logged) {
      const change = this.#decodeOne(each)
      if (change) changes.push(change)
    }
    return changes
  }

  #decodeOne(change: LoggedChange): Change | undefined {
    const { type, table } = change
    if (type === 'make') return undefined
    const { keys, values } = this.#asked?.get(table) ?? this.#encodingsOf(change)
    const prefix = this.#prefix
    if (prefix && prefix.isTuple !== (keys.name === 'tuple')) return undefined
    if (type === 'drop') return { type, table }
    if (type === 'clear') {
      if (!change.span) return { type, table }
      const isApart = prefix?.span.from(change.span.start).before(change.span.end).isEmpty
      return isApart ? undefined : { type, table, range: rangeOf(change.span, keys) }
    }
    if (prefix && !prefix.span.includes(toBinary(change.key))) return undefined
    const key = keyOf(change.key, keys)
    if (type === 'delete') return { type, table, key }
    const { expiresAtMs } = change
    const value = valueOf(change, values)
    return expiresAtMs ? { type, table, key, value, expiresAtMs } : { type, table, key, value }
  }

  /** What is saved comes first, since this program's options may be for an earlier or a later table of the name. */
  #encodingsOf({ table, definition: saved }: LoggedChange): Encodings {
    const known = this.#known.get(table)
    if (known && known.saved === saved) return known
    const own = this.definitions.resolve(table)
    const { encoding = isView(own.values.name) ? own.values.name : 'buffer' } = saved ?? {}
    const { keyEncoding = isView(own.keys.name) ? own.keys.name : 'utf8' } = saved ?? {}
    const values =
      encoding === own.values.name ? own.values : (encodingNamed(encoding) ?? missingEncoding(table, encoding))
    const encodings = { keys: KEY_ENCODINGS[keyEncoding as KeyEncodingName], values, saved }
    this.#known.set(table, encodings)
    return encodings
  }
}

/** A table with text keys takes any bytes too, and such a key must not stop the feed. */
const keyOf = (bytes: Buffer, keys: KeyEncoding): unknown =>
  keys.name === 'utf8' ? (textOf(bytes) ?? Buffer.from(bytes)) : keys.decode(bytes)

function valueOf({ table, flags, value }: LoggedPut & { table: TableName }, values: Encoding): unknown {
  // A value that the caller keeps must not keep a whole page of the log in memory.
  const mayBeKept = !(flags & COMPRESSED) && values !== VALUE_ENCODINGS.json && values !== VALUE_ENCODINGS.utf8
  try {
    return values.decode(mayBeKept ? Buffer.from(value) : inflated(flags, value))
  } catch (cause) {
    if (!hasCode(cause, 'SEGSTORE_INVALID')) throw cause
    const advice = 'To get past it, give changes() the table opened in that way, in "tables".'
    const message = `A change of table ${JSON.stringify(table)} cannot be decoded. ${messageOf(cause)} ${advice}`
    throw new SegstoreError('SEGSTORE_INVALID', message, { cause })
  }
}

/** The log has a first key and an end, in bytes. An end need not be a key, but then it is just past a key or a prefix. */
function rangeOf({ start, end }: Span, keys: KeyEncoding): ClearedRange {
  const asKey = (bytes: Binary): unknown => {
    try {
      return keys.decode(fromBinary(bytes))
    } catch {
      return undefined
    }
  }
  const bound = (bytes: Binary, at: 'gte' | 'lt', past: 'gt' | 'lte'): ClearedRange => {
    const before = bytes.endsWith('\0') && bytes.length > 1 ? asKey(bytes.slice(0, -1)) : undefined
    return before === undefined ? { [at]: asKey(bytes) ?? fromBinary(bytes) } : { [past]: before }
  }
  const lower = start === '' ? {} : bound(start, 'gte', 'gt')
  if (end === undefined) return lower
  for (let length = end.length; length <= start.length && pastPrefix(start.slice(0, length)) === end; length++) {
    const prefix = asKey(start.slice(0, length))
    if (prefix !== undefined && length === start.length) return { prefix }
    if (prefix !== undefined && asKey(end) === undefined) return { prefix, ...lower }
  }
  return { ...lower, ...bound(end, 'lt', 'lte') }
}
