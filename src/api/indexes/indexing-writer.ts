import { type Binary, fromBinary, Span, toBinary } from '../../keys/span.js'
import type { Bytes, KeyState, PutOptions, TableName, Writer } from '../../store/engine.js'
import type { Change } from '../../store/write/batch.js'
import type { Editor } from '../scope.js'
import { isComplete } from './build.js'
import { addEntry, removeEntry, storedTerms } from './entries.js'
import type { Index } from './index.js'
import { holdsUniqueEntries, uniqueMarkOf } from './uniqueness.js'

/**
 * For each table, the names of the tables that hold its indexes. Each name maps to the declared index once this process
 * has checked the two against each other, and to undefined until then.
 */
export type KnownIndexes = Map<TableName, Map<TableName, Index | undefined>>

/** A range with no more than this is cleared by deleting its keys, which leaves nothing to sweep. */
const FEW_KEYS = 256
const FEW_KEYS_BYTES = 8 * 1024

/** The first `limit` keys of a span, or undefined if that may be many. */
export function fewKeysIn(writer: Writer, table: TableName, span: Span, limit = Infinity): Buffer[] | undefined {
  const { rows, rest } = writer.page(table, span, Math.min(limit, FEW_KEYS))
  const isFew = (!rest || rows.length === limit) && rows.reduce((sum, { key }) => sum + key.length, 0) <= FEW_KEYS_BYTES
  return isFew ? rows.map(({ key }) => key) : undefined
}

/** What an index held for a key before this write. */
interface Before {
  readonly terms: Binary[]
  readonly expiresAtMs: number | undefined
}

/**
 * Makes one write, and with it either updates or drops each index of the tables that it changes. Indexes are updated
 * last, so that only the outcome must be unique: two entries can swap their keys.
 */
export class IndexingWriter implements Editor {
  readonly #touched = new Map<Index, Map<Binary, Before>>()
  readonly #keptMarks = new Set<TableName>()
  readonly #keptUp = new Map<TableName, Index[]>()

  constructor(
    private readonly writer: Writer,
    private readonly known: KnownIndexes,
  ) {}

  get(table: TableName, key: Bytes): Buffer | undefined {
    return this.writer.get(table, key)
  }

  state(table: TableName, key: Bytes): KeyState | undefined {
    return this.writer.state(table, key)
  }

  put(table: TableName, key: Bytes, value: Bytes, options?: PutOptions): KeyState {
    this.#touch(table, key)
    return this.writer.put(table, key, value, options)
  }

  delete(table: TableName, key: Bytes): boolean {
    if (this.known.has(table) && this.writer.state(table, key)) this.#touch(table, key)
    return this.writer.delete(table, key)
  }

  /** Takes over a change from another batch. Returns false for the delete of a key that is not there. */
  add(change: Change): boolean {
    const { type, table } = change
    if (type === 'delete') return this.delete(table, change.key)
    if (type === 'drop') return this.drop(table)
    if (type === 'clear') this.clear(table, change.span)
    else {
      if (this.known.has(table)) this.#touch(table, change.key)
      this.writer.add(change)
    }
    return true
  }

  /** A span of an indexed table costs a delete for each of its keys. */
  clear(table: TableName, span = new Span()): void {
    const { writer } = this
    if (!writer.hasTable(table)) return
    const indexes = this.keptUp(table)
    if (span.isEverything) {
      for (const index of indexes) {
        this.#touched.delete(index)
        writer.clear(index.storage)
      }
      return writer.clear(table)
    }
    const keys = indexes.length > 0 ? writer.keys(table, span.toKeyRange(), Infinity) : fewKeysIn(writer, table, span)
    if (!keys) writer.clear(table, span)
    else for (const key of keys) this.delete(table, key)
  }

  /** Returns whether the table was there. It must be the only change of its write. */
  drop(table: TableName): boolean {
    const { writer } = this
    const existed = writer.hasTable(table)
    for (const name of new Set([...(this.known.get(table)?.keys() ?? []), uniqueMarkOf(table), table])) {
      if (writer.hasTable(name)) writer.drop(name)
    }
    return existed
  }

  /** The indexes that a write to the table keeps up. An index that misses a write must not exist after it, so this drops all others. */
  keptUp(table: TableName): Index[] {
    const { writer } = this
    let indexes = this.#keptUp.get(table)
    if (indexes) return indexes
    this.#keptUp.set(table, (indexes = []))
    const mark = uniqueMarkOf(table)
    for (const [storage, index] of this.known.get(table) ?? []) {
      if (index && isComplete(writer, index)) indexes.push(index)
      else if (storage !== mark && writer.hasTable(storage)) writer.drop(storage)
    }
    const keepsMark = indexes.some(({ unique }) => unique) || this.#keptMarks.has(mark)
    if (!keepsMark && writer.hasTable(mark)) writer.drop(mark)
    return indexes
  }

  /**
   * For a writer that is not the application: whether the table has a unique index that this process cannot check.
   * If so, the table stays marked, though this write drops the index.
   */
  noteUncheckedIndex(table: TableName): boolean {
    const indexes = [...(this.known.get(table) ?? [])]
    if (indexes.length === 0 || indexes.some(([, index]) => index && isComplete(this.writer, index))) return false
    const mark = uniqueMarkOf(table)
    if (!this.writer.hasTable(mark)) {
      if (!indexes.some(([storage]) => holdsUniqueEntries(this.writer, storage))) return false
      this.writer.clear(mark)
    }
    this.#keptMarks.add(mark)
    return true
  }

  updateIndexes(): void {
    for (const [index, keys] of this.#touched) {
      for (const [key, before] of keys) this.#update(index, key, before)
    }
  }

  #update(index: Index, key: Binary, before: Before): void {
    const expiresAtMs = this.writer.state(index.table, fromBinary(key))?.expiresAtMs
    const value = this.writer.get(index.table, fromBinary(key))
    const terms = new Set(value && index.termsOf(value))
    for (const term of before.terms) {
      if (!terms.has(term)) removeEntry(this.writer, index, term, key)
      else if (expiresAtMs === before.expiresAtMs) terms.delete(term)
    }
    for (const term of terms) addEntry(this.writer, index, term, key, expiresAtMs ?? 0)
  }

  #touch(table: TableName, key: Bytes): void {
    if (!this.known.has(table)) return
    const binaryKey = toBinary(key)
    for (const index of this.keptUp(table)) {
      const keys = this.#touched.get(index) ?? new Map<Binary, Before>()
      this.#touched.set(index, keys)
      if (keys.has(binaryKey)) continue
      const expiresAtMs = this.writer.state(table, key)?.expiresAtMs
      keys.set(binaryKey, { terms: storedTerms(this.writer, index, binaryKey), expiresAtMs })
    }
  }
}
