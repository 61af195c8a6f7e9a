import type { Bytes, KeyRange, KeyState, Location, PutOptions, TableName, View } from '../../store/engine.js'
import type { Change, Put } from '../changes.js'
import { owned } from '../checks.js'
import type { Index } from '../indexes/index.js'
import { type Binary, Span, toBinary } from '../ranges.js'
import type { Editor, Row, Source } from '../scope.js'
import type { Footprint } from './footprint.js'

type DraftRow = Location | (Row & { readonly value: Bytes })

/** A transaction's writes, laid over its view of the store. Whatever it reads from the view goes into the footprint. */
export class Draft implements Source, Editor {
  readonly #changes = new Map<TableName, Map<Binary, Change>>()

  constructor(
    private readonly view: View,
    private readonly footprint: Footprint,
    private readonly nowMs: () => number,
  ) {}

  /** The last change of each key. */
  changes(): Change[] {
    return [...this.#changes.values()].flatMap((changes) => [...changes.values()])
  }

  /** A copy of one table that later writes leave alone, with the entries that the commit would add to `index`. */
  fork(table: TableName, index?: Index): Draft {
    const fork = new Draft(this.view, this.footprint, this.nowMs)
    for (const [key, change] of this.#changes.get(table) ?? []) {
      fork.add(change)
      if (!index || change.type === 'delete') continue
      for (const term of index.termsOf(Buffer.from(change.value))) {
        fork.put(index.storage, index.entryKey(term, key), index.entryValue(key))
      }
    }
    return fork
  }

  /** Takes a change whose buffers nobody else will use. */
  add(change: Change): void {
    const changes = this.#changes.get(change.table) ?? new Map<Binary, Change>()
    this.#changes.set(change.table, changes.set(toBinary(change.key), change))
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

  get(table: TableName, key: Bytes): Buffer | undefined {
    const found = this.locate(table, key)
    return found && this.read(found)
  }

  locate(table: TableName, key: Bytes): (DraftRow & KeyState) | undefined {
    const binaryKey = toBinary(key)
    const change = this.#changes.get(table)?.get(binaryKey)
    if (change) return this.#isLive(change) ? rowOf(change) : undefined
    const location = this.view.locate(table, key)
    this.footprint.addKey(table, binaryKey, location?.version)
    return location
  }

  state(table: TableName, key: Bytes): KeyState | undefined {
    return this.locate(table, key)
  }

  keys(table: TableName, range: KeyRange, limit: number): Buffer[] {
    return this.scan(table, range, limit).map((row) => row.key)
  }

  scan(table: TableName, range: KeyRange, limit: number): DraftRow[] {
    let rows: DraftRow[] = []
    for (let rest: Span | undefined = Span.of(range); rest && rows.length < limit;) {
      const stored = this.view.scan(table, rest.toKeyRange(), limit)
      const last: Binary | undefined = stored.length < limit ? undefined : toBinary(stored[limit - 1].key)
      const scanned = last === undefined ? rest : rest.through(last)
      this.footprint.addScan(table, scanned, stored)
      rows = rows.concat(this.#merge(table, scanned, stored))
      rest = last === undefined ? undefined : rest.after(last)
    }
    return rows.slice(0, limit)
  }

  read(row: DraftRow): Buffer {
    return 'value' in row ? Buffer.from(row.value) : this.view.read(row)
  }

  tableNames(): TableName[] {
    return this.view.tableNames()
  }

  #merge(table: TableName, span: Span, stored: Location[]): DraftRow[] {
    const changes = this.#changes.get(table)
    if (!changes) return stored
    const rows: DraftRow[] = stored.filter((row) => !changes.has(toBinary(row.key)))
    for (const [key, change] of changes) if (span.includes(key) && this.#isLive(change)) rows.push(rowOf(change))
    return rows.sort((a, b) => (span.reverse ? b.key.compare(a.key) : a.key.compare(b.key)))
  }

  #isLive(change: Change): change is Put {
    return change.type === 'put' && (!change.expiresAtMs || change.expiresAtMs > this.nowMs())
  }
}

function rowOf({ key, value, expiresAtMs = 0 }: Put): DraftRow & KeyState {
  return { key: Buffer.from(key), value, expiresAtMs, version: Infinity }
}
