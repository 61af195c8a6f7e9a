import type { Bytes, KeyRange, KeyState, PutOptions, TableName, Writer } from '../../store/engine.js'
import { type Binary, fromBinary, toBinary } from '../ranges.js'
import type { Editor } from '../scope.js'
import { addEntry, removeEntry, storedTerms } from './entries.js'
import type { Index } from './index.js'
import { holdsUniqueEntries, uniqueMarkOf } from './uniqueness.js'

/** By table, the tables of all its indexes that may exist; each with its index if this process keeps it up. */
export type KnownIndexes = Map<TableName, Map<TableName, Index | undefined>>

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

  keys(table: TableName, range: KeyRange, limit: number): Buffer[] {
    return this.writer.keys(table, range, limit)
  }

  put(table: TableName, key: Bytes, value: Bytes, options?: PutOptions): void {
    this.#touch(table, key)
    this.writer.put(table, key, value, options)
  }

  delete(table: TableName, key: Bytes): boolean {
    if (this.known.has(table) && this.writer.state(table, key)) this.#touch(table, key)
    return this.writer.delete(table, key)
  }

  /** Like `drop`, it must be the only change of its write. */
  clear(table: TableName): void {
    if (!this.writer.hasTable(table)) return
    for (const index of this.#dropUndeclared(table)) this.writer.clear(index.storage)
    this.writer.clear(table)
  }

  /** Returns whether the table was there. */
  drop(table: TableName): boolean {
    const indexes = this.known.get(table)
    indexes?.forEach((_, storage) => indexes.set(storage, undefined))
    this.#dropUndeclared(table)
    const existed = this.writer.hasTable(table)
    if (existed) this.writer.drop(table)
    return existed
  }

  /**
   * For a writer that is not the application: whether the table has a unique index that this process cannot check.
   * If so, the table stays marked, though this write drops the index.
   */
  noteUncheckedIndex(table: TableName): boolean {
    const indexes = [...(this.known.get(table) ?? [])]
    if (indexes.length === 0 || indexes.some(([, declared]) => declared)) return false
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
    for (const index of this.#dropUndeclared(table)) {
      const keys = this.#touched.get(index) ?? new Map<Binary, Before>()
      this.#touched.set(index, keys)
      if (keys.has(binaryKey)) continue
      const expiresAtMs = this.writer.state(table, key)?.expiresAtMs
      keys.set(binaryKey, { terms: storedTerms(this.writer, index, binaryKey), expiresAtMs })
    }
  }

  /** An index that misses a write must not exist after it. Returns the others. */
  #dropUndeclared(table: TableName): Index[] {
    const declared: Index[] = []
    const mark = uniqueMarkOf(table)
    for (const [storage, index] of this.known.get(table) ?? []) {
      if (index) declared.push(index)
      else if (storage !== mark && this.writer.hasTable(storage)) this.writer.drop(storage)
    }
    const keepsMark = declared.some(({ unique }) => unique) || this.#keptMarks.has(mark)
    if (!keepsMark && this.writer.hasTable(mark)) this.writer.drop(mark)
    return declared
  }
}
