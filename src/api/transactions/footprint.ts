import type { Location, TableName } from '../../store/engine.js'
import type { Change } from '../changes.js'
import { type Binary, fromBinary, type Span, toBinary } from '../ranges.js'
import type { Editor } from '../scope.js'

/**
 * A span as it was scanned. Any later write has a higher version than all that the scan saw, so the span is unchanged
 * if it has as many keys as then, and none is newer.
 */
interface Scan {
  readonly table: TableName
  readonly span: Span
  readonly keyCount: number
  readonly newestVersion: number
}

/** All that one attempt at a transaction has read of the store, absences included. */
export class Footprint {
  readonly #versions = new Map<TableName, Map<Binary, number | undefined>>()
  readonly #scans: Scan[] = []

  addKey(table: TableName, key: Binary, version: number | undefined): void {
    const versions = this.#versions.get(table) ?? new Map<Binary, number | undefined>()
    this.#versions.set(table, versions)
    if (!versions.has(key)) versions.set(key, version)
  }

  addScan(table: TableName, span: Span, rows: readonly Location[]): void {
    const newestVersion = rows.reduce((newest, row) => Math.max(newest, row.version), -1)
    this.#scans.push({ table, span, keyCount: rows.length, newestVersion })
  }

  /** Whether the same reads would give the same results now. */
  holdsIn(editor: Editor): boolean {
    for (const [table, versions] of this.#versions) {
      for (const [key, version] of versions) if (editor.state(table, fromBinary(key))?.version !== version) return false
    }
    return this.#scans.every(({ table, span, keyCount, newestVersion }) => {
      const keys = editor.keys(table, span.toKeyRange(), keyCount + 1)
      const isOld = (key: Buffer): boolean => (editor.state(table, key)?.version ?? Infinity) <= newestVersion
      return keys.length === keyCount && keys.every(isOld)
    })
  }

  isTouchedBy(changes: readonly Change[]): boolean {
    return changes.some((change) => {
      const key = toBinary(change.key)
      if (this.#versions.get(change.table)?.has(key)) return true
      return this.#scans.some(({ table, span }) => table === change.table && span.includes(key))
    })
  }
}
