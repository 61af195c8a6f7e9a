import type { Bytes, KeyRange, KeyState, PutOptions, TableName } from '../../store/engine.js'
import type { Change } from '../changes.js'
import { owned } from '../checks.js'
import { type Index, isIndexTable } from '../indexes/index.js'
import { type Binary, fromBinary, pastKey, toBinary } from '../ranges.js'
import type { Editor, Source } from '../scope.js'
import { DraftReader } from './draft-reader.js'
import { Overlay } from './overlay.js'

/** The writes of a transaction, which only it can read. */
export class Draft extends DraftReader implements Editor {
  /** For each index that has been queried, the keys written since. */
  readonly #unindexed = new Map<Index, Set<Binary>>()

  /** The last change of each key. The commit works out the changes to indexes for itself. */
  changes(): Change[] {
    return [...this.overlays].flatMap(([table, overlay]) => (isIndexTable(table) ? [] : overlay.lastChanges()))
  }

  /** The present state, which later writes leave alone. With `index`, it has entries there for the writes so far. */
  fix(index?: Index): Source {
    if (index) this.#catchUp(index)
    return new DraftReader(this.view, this.footprint, this.nowMs, new Map(this.overlays), this.epoch++)
  }

  /** Takes a change whose buffers nobody else will use. */
  add(change: Change): void {
    const key = toBinary(change.key)
    const overlay = this.overlays.get(change.table) ?? new Overlay()
    this.overlays.set(change.table, overlay)
    overlay.set(key, change, this.epoch)
    for (const [index, keys] of this.#unindexed) if (index.table === change.table) keys.add(key)
  }

  put(table: TableName, key: Bytes, value: Bytes, options?: PutOptions): void {
    this.add({ ...options, type: 'put', table, key, value: owned(value) })
  }

  delete(table: TableName, key: Bytes): boolean {
    const existed = this.locate(table, key) !== undefined
    this.add({ type: 'delete', table, key })
    return existed
  }

  clear(table: TableName): void {
    for (const key of this.keys(table, {}, Infinity)) this.add({ type: 'delete', table, key })
  }

  state(table: TableName, key: Bytes): KeyState | undefined {
    return this.locate(table, key)
  }

  keys(table: TableName, range: KeyRange, limit: number): Buffer[] {
    return this.scan(table, range, limit).map((row) => row.key)
  }

  /** Only adds entries: a query passes over those whose value no longer yields their term. */
  #catchUp(index: Index): void {
    const overlay = this.overlays.get(index.table)
    const keys = this.#unindexed.get(index) ?? new Set(overlay?.keys())
    this.#unindexed.set(index, keys)
    for (const key of keys) {
      const change = overlay?.get(key, this.epoch)
      const terms = change?.type === 'put' ? index.termsOf(Buffer.from(change.value)) : []
      for (const term of terms) this.put(index.storage, this.#entryKey(index, term, key), index.entryValue(key))
      keys.delete(key)
    }
  }

  /** Until the commit, keys may share a term of a unique index, so one must not take another's entry. */
  #entryKey(index: Index, term: Binary, primaryKey: Binary): Buffer {
    const entryKey = index.entryKey(term, primaryKey)
    const isItsOwn = !index.unique || this.get(index.storage, entryKey)?.equals(index.entryValue(primaryKey))
    return isItsOwn ? entryKey : fromBinary(pastKey(term) + primaryKey)
  }
}
