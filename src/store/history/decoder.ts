import { assert, hasCode } from '../../errors.js'
import { NO_BYTES } from '../../format/bytes.js'
import { CHECKSUM_BYTES, placeMask, verifies } from '../../format/checksum.js'
import { CHUNKED, type Entry } from '../../format/entry.js'
import { type Stamp, stampOf } from '../../format/stamp.js'
import { bodiesOffset, entriesOf } from '../../format/summary.js'
import { CATALOG_TABLE_ID, decodeChunkedLength, decodeMarkerKey, decodeRangeMarkerKey } from '../../format/tables.js'
import { isChunkTable, isRangeMarkerKey } from '../../format/tables.js'
import { NO_SLOT } from '../../format/usage.js'
import { RECEIPTS } from '../../format/table-definition.js'
import { Span, toBinary } from '../../keys/span.js'
import type { CommittedState } from '../committed-state.js'
import type { Keyspace } from '../keyspace/keyspace.js'
import { INTERNAL_TABLE_PREFIX, type TableName } from '../read/reader.js'
import type { ChangedTable, CommitSink, MarkerChange } from './changes.js'
import { CommitCursor, type CommitPart } from './commit-cursor.js'
import { PastTables } from './past-tables.js'

export type WantsTable = (table: TableName) => boolean

/** A commit that has been found, and not yet been given. */
interface Found {
  readonly parts: CommitPart[]
  /** In the order in which they were written. */
  readonly entries: Entry[]
}

/** The values of one part of a commit. */
interface Bodies {
  readonly offset: number
  readonly bytes: Buffer
}

/** Turns the commits of one keyspace's log back into changes. Every value that it gives has been verified. */
export class Decoder {
  readonly keyspace: Keyspace
  /** Of the commits that have been given, as they are on disk. */
  bytesRead = 0
  private readonly cursor: CommitCursor
  private readonly past: PastTables
  private found: Found | undefined

  constructor(
    private readonly state: CommittedState,
    afterCommit: number,
    private readonly wants: WantsTable,
  ) {
    this.keyspace = state.keyspace
    this.cursor = new CommitCursor(state.log, afterCommit)
    this.past = new PastTables(state.keyspace)
  }

  /**
   * As `CommitCursor.step`, but gives the next commit's changes to `sink`. The caller then ends that commit in `sink`.
   * After a failure for lack of an archived value, it may be called again.
   */
  step(lastCommit: number, sink: CommitSink): Stamp | 'end' | 'more' {
    if (!this.found) {
      const parts = this.cursor.step(lastCommit)
      if (typeof parts === 'string') return parts
      const entries = entriesOf(parts.map(({ summary }) => summary))
      this.found = { parts, entries: parts.length > 1 ? entries.sort((a, b) => a.version - b.version) : entries }
    }
    const { parts, entries } = this.found
    const stamp = stampOf(parts[0].summary)
    if (!this.areTablesPresent(entries) && !this.past.lookAhead(stamp.commit)) return 'more'
    sink.begin(stamp)
    this.decode(this.found, sink)
    for (const { summary } of parts) this.bytesRead += summary.end - summary.offset
    this.found = undefined
    return stamp
  }

  /** Versions rise, so only the first of several entries in a row for one table has to be checked. */
  private areTablesPresent(entries: readonly Entry[]): boolean {
    let lastId = -1
    for (const entry of entries) {
      const id = subjectOf(entry)
      if (id !== lastId && !this.past.isPresent((lastId = id), entry.version)) return false
    }
    return true
  }

  /** It goes on past archived values before it fails, so that they are all fetched together. */
  private decode({ parts, entries }: Found, sink: CommitSink): void {
    const tables = new Map<number, ChangedTable | undefined>()
    const bodies = new Map<number, Bodies>()
    let [lastId, table]: [number, ChangedTable | undefined] = [-1, undefined]
    let archived: unknown
    for (let at = 0; at < entries.length; at++) {
      const entry = entries[at]
      if (isChunkTable(entry.table)) continue
      const id = subjectOf(entry)
      if (id !== lastId) {
        if (!tables.has(id)) tables.set(id, this.wantedTable(id, entry.version))
        table = tables.get((lastId = id))
      }
      if (entry.table === CATALOG_TABLE_ID) {
        tables.delete(id)
        lastId = -1
      }
      if (!table) continue
      try {
        if (entry.table === CATALOG_TABLE_ID) sink.addMarker({ ...meaningOfMarker(entry), ...table })
        else if (entry.isTombstone) sink.addEntry(table, entry, NO_BYTES, 0, 0)
        else if (entry.flags & CHUNKED || !this.addInPlace(table, entry, bodiesOf(parts, entry, bodies), sink)) {
          const value = this.valueOf(entries, at)
          sink.addEntry(table, entry, value, 0, value.length)
        }
      } catch (error) {
        if (!hasCode(error, 'SEGSTORE_ARCHIVED')) throw error
        archived = error
      }
    }
    if (archived) throw archived as Error
  }

  private wantedTable(id: number, version: number): ChangedTable | undefined {
    const dropped = this.past.isPresent(id, version) ? undefined : this.past.droppedSince(id, version)
    const table = (dropped ?? this.keyspace.catalog.owning(id))?.name
    assert(table !== undefined, 'a table that is gone has been dropped')
    if (table === RECEIPTS || !this.wants(table)) return undefined
    if (dropped || table.startsWith(INTERNAL_TABLE_PREFIX)) return { table, definition: dropped?.definition }
    return { table, definition: this.state.reader.definition(table) }
  }

  /** Returns false if the value is not in `bodies`, or does not verify. */
  private addInPlace(table: ChangedTable, entry: Entry, { bytes, offset }: Bodies, sink: CommitSink): boolean {
    const start = entry.offset - offset
    const mask = placeMask(this.keyspace.log.geometry.salt, entry.segment, entry.offset)
    if (start + entry.bodyBytes > bytes.length || !verifies(bytes, start, entry.valueBytes, mask)) return false
    sink.addEntry(table, entry, bytes, start + CHECKSUM_BYTES, entry.valueBytes)
    return true
  }

  /** `Values` fetches what is archived, and names damage. A value's chunks are written right after it. */
  private valueOf(entries: readonly Entry[], at: number): Buffer {
    const { values } = this.state
    const { segment, offset, valueBytes, flags } = entries[at]
    const own = values.readUncached(segment, offset, valueBytes)
    if (!(flags & CHUNKED)) return own
    let end = at + 1
    while (end < entries.length && isChunkTable(entries[end].table)) end++
    return values.join(decodeChunkedLength(own), entries.slice(at + 1, end))
  }
}

/** One read serves all values of a part. */
function bodiesOf(parts: readonly CommitPart[], entry: Entry, known: Map<number, Bodies>): Bodies {
  let bodies = known.get(entry.segment)
  if (bodies) return bodies
  const { segment, summary, reader } = parts.find((part) => part.summary.segmentId === entry.segment)!
  bodies = { offset: bodiesOffset(summary), bytes: segment.slot === NO_SLOT ? NO_BYTES : reader.bodies(summary) }
  known.set(entry.segment, bodies)
  return bodies
}

/** The id of the table that an entry changes. */
function subjectOf(entry: Entry): number {
  if (entry.table !== CATALOG_TABLE_ID) return entry.table
  return (isRangeMarkerKey(entry.key) ? decodeRangeMarkerKey(entry.key) : decodeMarkerKey(entry.key)).id
}

function meaningOfMarker({ key, isTombstone, valueBytes }: Entry): Pick<MarkerChange, 'type' | 'span'> {
  if (!isRangeMarkerKey(key)) return { type: isTombstone ? 'drop' : valueBytes > 0 ? 'clear' : 'make' }
  const { start, end } = decodeRangeMarkerKey(key)
  return { type: 'clear', span: new Span(toBinary(start), end.length > 0 ? toBinary(end) : undefined) }
}
