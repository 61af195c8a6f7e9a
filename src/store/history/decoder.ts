import { assert } from '../../errors.js'
import { CHECKSUM_BYTES, placeMask, verifies } from '../../format/checksum.js'
import { CHUNKED, type Entry } from '../../format/entry.js'
import { stampOf } from '../../format/stamp.js'
import { bodiesOffset, entriesOf } from '../../format/summary.js'
import { CATALOG_TABLE_ID, decodeChunkedLength, decodeMarkerKey, decodeRangeMarkerKey } from '../../format/tables.js'
import { isChunkTable, isRangeMarkerKey } from '../../format/tables.js'
import { NO_SLOT } from '../../format/usage.js'
import { RECEIPTS } from '../../format/table-definition.js'
import { Span, toBinary } from '../../keys/span.js'
import type { CommittedState } from '../committed-state.js'
import type { Keyspace } from '../keyspace/keyspace.js'
import { readEach } from '../read/fetches.js'
import { INTERNAL_TABLE_PREFIX, type TableName } from '../read/reader.js'
import type { Commit, LoggedChange } from './changes.js'
import { CommitCursor, type CommitPart } from './commit-cursor.js'
import { PastTables } from './past-tables.js'

export type WantsTable = (table: TableName) => boolean

type TableOfChange = Pick<LoggedChange, 'table' | 'definition'>

/** A commit that has been found, and not yet been given. */
interface Found {
  readonly parts: CommitPart[]
  /** In the order in which they were written. */
  readonly entries: Entry[]
}

/** Turns the commits of one keyspace's log back into changes. Every value that it gives has been verified. */
export class Decoder {
  readonly keyspace: Keyspace
  /** Of the commits that have been given, as they are on disk. */
  bytesRead = 0
  private readonly cursor: CommitCursor
  private readonly past: PastTables
  private found: Found | undefined
  /** Of the commit that is being decoded, by segment. */
  private readonly bodies = new Map<number, { offset: number; bytes: Buffer }>()

  constructor(
    private readonly state: CommittedState,
    afterCommit: number,
    private readonly wants: WantsTable,
  ) {
    this.keyspace = state.keyspace
    this.cursor = new CommitCursor(state.log, afterCommit)
    this.past = new PastTables(state.keyspace)
  }

  /** As `CommitCursor.step`. After a failure for lack of an archived value, it may be called again. */
  step(lastCommit: number): Commit | 'end' | 'more' {
    if (!this.found) {
      const parts = this.cursor.step(lastCommit)
      if (typeof parts === 'string') return parts
      const entries = entriesOf(parts.map(({ summary }) => summary))
      this.found = { parts, entries: parts.length > 1 ? entries.sort((a, b) => a.version - b.version) : entries }
    }
    const { parts, entries } = this.found
    const stamp = stampOf(parts[0].summary)
    const isPresent = (entry: Entry): boolean => this.past.isPresent(subjectOf(entry), entry.version)
    if (!entries.every(isPresent) && !this.past.lookAhead(stamp.commit)) return 'more'
    const changes = this.changesOf(this.found)
    for (const { summary } of parts) this.bytesRead += summary.end - summary.offset
    this.found = undefined
    return { ...stamp, changes }
  }

  private changesOf({ parts, entries }: Found): LoggedChange[] {
    this.bodies.clear()
    const tables = new Map<number, TableOfChange | undefined>()
    const changes: LoggedChange[] = []
    let at = -1
    readEach(entries, (entry) => {
      at++
      if (isChunkTable(entry.table)) return
      const id = subjectOf(entry)
      if (!tables.has(id)) tables.set(id, this.wantedTable(id, entry.version))
      const { table, definition } = tables.get(id) ?? {}
      if (entry.table === CATALOG_TABLE_ID) tables.delete(id)
      if (table === undefined) return
      const { key, flags, expiresAtMs } = entry
      if (entry.table === CATALOG_TABLE_ID) changes.push({ ...meaningOfMarker(entry), table, definition })
      else if (entry.isTombstone) changes.push({ type: 'delete', table, definition, key })
      else {
        const value = flags & CHUNKED ? this.joined(parts, entries, at) : this.valueOf(parts, entry)
        changes.push({ type: 'put', table, definition, key, value, flags: flags & ~CHUNKED, expiresAtMs })
      }
    })
    this.bodies.clear()
    return changes
  }

  private wantedTable(id: number, version: number): TableOfChange | undefined {
    const dropped = this.past.isPresent(id, version) ? undefined : this.past.droppedSince(id, version)
    const table = (dropped ?? this.keyspace.catalog.owning(id))?.name
    assert(table !== undefined, 'a table that is gone has been dropped')
    if (table === RECEIPTS || !this.wants(table)) return undefined
    if (dropped || table.startsWith(INTERNAL_TABLE_PREFIX)) return { table, definition: dropped?.definition }
    return { table, definition: this.state.reader.definition(table) }
  }

  /** A value's chunks are written right after it. */
  private joined(parts: readonly CommitPart[], entries: readonly Entry[], at: number): Buffer {
    let end = at + 1
    while (end < entries.length && isChunkTable(entries[end].table)) end++
    return this.state.values.join(decodeChunkedLength(this.valueOf(parts, entries[at])), entries.slice(at + 1, end))
  }

  /** One read serves all values of a part. Whatever is amiss is left to `Values`, which fetches it or names it. */
  private valueOf(parts: readonly CommitPart[], { segment, offset, valueBytes }: Entry): Buffer {
    let bodies = this.bodies.get(segment)
    if (!bodies) {
      const part = parts.find(({ summary }) => summary.segmentId === segment)!
      const bytes = part.segment.slot === NO_SLOT ? Buffer.alloc(0) : part.reader.bodies(part.summary)
      this.bodies.set(segment, (bodies = { offset: bodiesOffset(part.summary), bytes }))
    }
    const start = offset - bodies.offset
    const end = start + CHECKSUM_BYTES + valueBytes
    const mask = placeMask(this.keyspace.log.geometry.salt, segment, offset)
    return end <= bodies.bytes.length && verifies(bodies.bytes, start, valueBytes, mask)
      ? bodies.bytes.subarray(start + CHECKSUM_BYTES, end)
      : this.state.values.readUncached(segment, offset, valueBytes)
  }
}

/** The id of the table that an entry changes. */
function subjectOf(entry: Entry): number {
  if (entry.table !== CATALOG_TABLE_ID) return entry.table
  return (isRangeMarkerKey(entry.key) ? decodeRangeMarkerKey(entry.key) : decodeMarkerKey(entry.key)).id
}

function meaningOfMarker({ key, isTombstone, valueBytes }: Entry): { type: 'make' | 'drop' | 'clear'; span?: Span } {
  if (!isRangeMarkerKey(key)) return { type: isTombstone ? 'drop' : valueBytes > 0 ? 'clear' : 'make' }
  const { start, end } = decodeRangeMarkerKey(key)
  return { type: 'clear', span: new Span(toBinary(start), end.length > 0 ? toBinary(end) : undefined) }
}
