import type { Bytes, KeyRange, KeyState, Location, TableName, View } from '../../store/engine.js'
import type { Change, Put } from '../changes.js'
import { type Binary, Span, toBinary } from '../ranges.js'
import type { Row, Source } from '../scope.js'
import type { Footprint } from './footprint.js'
import type { Overlay } from './overlay.js'

type DraftRow = Location | (Row & { readonly value: Bytes })

/** A transaction's writes up to `epoch`, laid over its view. Whatever it reads from the view goes into the footprint. */
export class DraftReader implements Source {
  constructor(
    protected readonly view: View,
    protected readonly footprint: Footprint,
    protected readonly nowMs: () => number,
    protected readonly overlays = new Map<TableName, Overlay>(),
    protected epoch = 0,
  ) {}

  get(table: TableName, key: Bytes): Buffer | undefined {
    const found = this.locate(table, key)
    return found && this.read(found)
  }

  locate(table: TableName, key: Bytes): (DraftRow & KeyState) | undefined {
    const binaryKey = toBinary(key)
    const change = this.overlays.get(table)?.get(binaryKey, this.epoch)
    if (change) return this.#isLive(change) ? rowOf(change) : undefined
    const location = this.view.locate(table, key)
    this.footprint.addKey(table, binaryKey, location?.version)
    return location
  }

  scan(table: TableName, range: KeyRange, limit: number): DraftRow[] {
    let rows: DraftRow[] = []
    for (let rest: Span | undefined = Span.of(range); rest && rows.length < limit;) {
      const step = this.#scanStep(table, rest, limit)
      rows = rows.concat(step.rows)
      rest = step.last === undefined ? undefined : rest.after(step.last)
    }
    return rows.slice(0, limit)
  }

  read(row: DraftRow): Buffer {
    return 'value' in row ? Buffer.from(row.value) : this.view.read(row)
  }

  tableNames(): TableName[] {
    return this.view.tableNames()
  }

  /** The rows up to `last`, where either the view or the overlay has given `limit` keys; without it, all of the span. */
  #scanStep(table: TableName, span: Span, limit: number): { rows: DraftRow[]; last: Binary | undefined } {
    const upTo = (key: Binary | undefined): Span => (key === undefined ? span : span.through(key))
    const found = this.view.scan(table, span.toKeyRange(), limit)
    const lastFound = found.length < limit ? undefined : toBinary(found[limit - 1].key)
    const changes = this.overlays.get(table)?.scan(upTo(lastFound), limit, this.epoch)
    const last = changes?.size === limit ? [...changes.keys()].at(-1) : lastFound
    const scanned = upTo(last)
    const stored = last === lastFound ? found : found.filter((row) => scanned.includes(toBinary(row.key)))
    this.footprint.addScan(table, scanned, stored)
    if (!changes?.size) return { rows: stored, last }

    const rows: DraftRow[] = stored.filter((row) => !changes.has(toBinary(row.key)))
    for (const change of changes.values()) if (this.#isLive(change)) rows.push(rowOf(change))
    return { rows: rows.sort((a, b) => (span.reverse ? b.key.compare(a.key) : a.key.compare(b.key))), last }
  }

  #isLive(change: Change): change is Put {
    return change.type === 'put' && (!change.expiresAtMs || change.expiresAtMs > this.nowMs())
  }
}

function rowOf({ key, value, expiresAtMs = 0 }: Put): DraftRow & KeyState {
  return { key: Buffer.from(key), value, expiresAtMs, version: Infinity }
}
