import { SpanSet } from '../../keys/span-set.js'
import { type Binary, fromBinary, type Page, Span, toBinary } from '../../keys/span.js'
import {
  type Bytes,
  ForwardingReader,
  type Location,
  type Reader,
  type TableName,
  UNCOMMITTED,
} from '../read/reader.js'
import type { Change } from './batch.js'

/**
 * A span as it was scanned. Any later write has a higher version than all that the scan saw, so the span is unchanged
 * if it has as many keys as then, and none is newer.
 */
export interface RangeCondition {
  readonly table: TableName
  readonly span: Span
  readonly keyCount: number
  readonly newestVersion: number
}

/** What a batch rests on: all that was read to make it, absences included. It is plain data. */
export class Conditions {
  /** By table and key: the version that was read, or undefined if the key was absent. */
  readonly keys = new Map<TableName, Map<Binary, number | undefined>>()
  readonly ranges: RangeCondition[] = []
  /** Whether each table existed. */
  readonly tables = new Map<TableName, boolean>()
  private spans: Map<TableName, SpanSet> | undefined

  addKey(table: TableName, key: Binary, version: number | undefined): void {
    let versions = this.keys.get(table)
    if (!versions) this.keys.set(table, (versions = new Map<Binary, number | undefined>()))
    if (!versions.has(key)) versions.set(key, version)
  }

  /** Whether the same reads would give the same results now. One of a value that was not committed never does. */
  holdIn(reader: Reader): boolean {
    for (const [table, exists] of this.tables) if (reader.hasTable(table) !== exists) return false
    for (const [table, versions] of this.keys) {
      for (const [key, version] of versions) {
        if (version === UNCOMMITTED || reader.locate(table, fromBinary(key))?.version !== version) return false
      }
    }
    return this.ranges.every(({ table, span, keyCount, newestVersion }) => {
      const rows = reader.scan(table, span.toKeyRange(), keyCount + 1)
      return (
        newestVersion < UNCOMMITTED && rows.length === keyCount && rows.every((row) => row.version <= newestVersion)
      )
    })
  }

  /** Whether both may rest on one key. Two ranges of a table are taken to. */
  overlap(other: Conditions): boolean {
    const scansTableOf = (a: Conditions, b: Conditions): boolean => {
      const scanned = new Set(a.ranges.map(({ table }) => table))
      return [...scanned].some((table) => b.keys.has(table)) || b.ranges.some(({ table }) => scanned.has(table))
    }
    for (const [table, versions] of this.keys) {
      const others = other.keys.get(table)
      if (others) for (const key of versions.keys()) if (others.has(key)) return true
    }
    return scansTableOf(this, other) || scansTableOf(other, this)
  }

  /** Whether these changes would surely break a condition. Call it only once nothing more is added. */
  areTouchedBy(changes: readonly Change[]): boolean {
    const spans = (this.spans ??= spansByTable(this.ranges))
    return changes.some(({ table, binaryKey }) => {
      if (binaryKey === undefined) return this.keys.has(table) || spans.has(table)
      return this.keys.get(table)?.has(binaryKey) || spans.get(table)?.has('', binaryKey)
    })
  }
}

function spansByTable(ranges: readonly RangeCondition[]): Map<TableName, SpanSet> {
  const spans = new Map<TableName, SpanSet>()
  for (const { table, span } of ranges) {
    if (!spans.has(table)) spans.set(table, new SpanSet())
    spans.get(table)!.add('', span)
  }
  return spans
}

/** Notes as conditions all that is read through it. */
export class RecordingReader extends ForwardingReader {
  constructor(
    private readonly base: Reader,
    readonly conditions = new Conditions(),
  ) {
    super()
  }

  override get(table: TableName, key: Bytes): Buffer | undefined {
    const location = this.locate(table, key)
    return location && this.base.read(location)
  }

  override locate(table: TableName, key: Bytes): Location | undefined {
    const location = this.base.locate(table, key)
    this.conditions.addKey(table, toBinary(key), location?.version)
    return location
  }

  override page(table: TableName, span: Span, limit: number): Page<Location> {
    const page = this.base.page(table, span, limit)
    const { start, end } = span.upTo(page.rest)
    const newestVersion = page.rows.reduce((newest, row) => Math.max(newest, row.version), -1)
    this.conditions.ranges.push({ table, span: new Span(start, end), keyCount: page.rows.length, newestVersion })
    return page
  }

  override hasTable(table: TableName): boolean {
    const exists = this.base.hasTable(table)
    if (!this.conditions.tables.has(table)) this.conditions.tables.set(table, exists)
    return exists
  }

  protected source(): Reader {
    return this.base
  }
}
