import { invalid, SegstoreError } from '../../errors.js'
import { placeMask, verifies } from '../../format/checksum.js'
import { CHUNKED, COMPRESSED, type Entry } from '../../format/entry.js'
import type { SegmentHeader } from '../../format/segment-header.js'
import { type DamageError, SegmentReader } from '../../format/segment-reader.js'
import { entriesOf, type Summary } from '../../format/summary.js'
import { BITS_TABLE_ID, CATALOG_TABLE_ID, isChunkTable, parentTableOf } from '../../format/tables.js'
import { NO_SLOT, type UsageRow } from '../../format/usage.js'
import type { TableName } from '../../store/engine.js'
import { problemOf, type Scan } from './scan.js'

/** An entry, with what only the rest of the store can say of it. */
export interface EntryView {
  offset: number
  /** A marker makes or clears a table. A chunk is a piece of a large value. Bits say which entries of a segment are dead. */
  type: 'put' | 'delete' | 'marker' | 'chunk' | 'bits'
  /** Null for a marker, and if the table has been dropped or cleared since. */
  table: TableName | null
  tableId: number
  key: Buffer
  version: number
  /** As stored: after compression, and without the chunks. */
  valueBytes: number
  compressed: boolean
  chunked: boolean
  expiresAtMs: number | null
  live: boolean
  /** Of the value; null for a tombstone, and in the archive. */
  checksum: string | null
  damaged: boolean
}

export interface PartialView extends Pick<
  Summary,
  'offset' | 'end' | 'commit' | 'durableCommit' | 'parts' | 'epoch' | 'moves' | 'timeMs'
> {
  checksum: string
  entries: EntryView[]
}

export const checksumAt = (bytes: Buffer, at: number): string => bytes.readUInt32LE(at).toString(16).padStart(8, '0')

export function segmentOf({ log }: Scan, id: number): UsageRow {
  const segment = log.segments.get(id)
  if (segment) return segment
  const fate = id > 0 && id < log.nextSegmentId ? `Segment ${id} has been cleaned away` : `There is no segment ${id}`
  throw invalid(`${fate}. "segstore segments DIR" lists those that there are.`)
}

/** One segment, read in one piece, so that an owner cannot change it while it is shown. */
export class SegmentContents {
  readonly header: SegmentHeader | undefined
  /** Grows as the partial segments are gone through. */
  readonly problems: string[] = []
  private readonly bytes: Buffer
  private readonly reader: SegmentReader

  constructor(
    private readonly scan: Scan,
    readonly segment: UsageRow,
  ) {
    const { source } = scan.log.readerFor(segment)
    this.bytes = source.read(segment.writtenBytes, 0)
    // A slot is stamped before it is reused, so an unchanged header vouches for what was read before it.
    const header = new SegmentReader(source).header()
    if (header?.id !== segment.id && segment.slot !== NO_SLOT) {
      if (scan.wasFreed(segment)) {
        throw new SegstoreError(
          'SEGSTORE_BUSY',
          `Segment ${segment.id} was cleaned away while it was read. Look again.`,
        )
      }
      this.problems.push(`The header is damaged (shard ${segment.shard}, segment ${segment.id}, offset 0).`)
    }
    this.header = header?.id === segment.id ? header : undefined
    this.reader = new SegmentReader({ ...source, read: (length, at) => this.bytes.subarray(at, at + length) })
  }

  *partials(wanted: (entry: Entry) => boolean = () => true): Generator<PartialView> {
    const onDamage = (damage: DamageError): void => void this.problems.push(problemOf(damage))
    for (const summary of this.reader.summaries(0, this.segment.writtenBytes, onDamage)) {
      const { offset, end, commit, durableCommit, parts, epoch, moves, timeMs } = summary
      const entries = entriesOf([summary])
        .filter(wanted)
        .map((entry) => this.viewOf(entry))
      yield {
        offset,
        end,
        commit,
        durableCommit,
        parts,
        epoch,
        moves,
        timeMs,
        checksum: checksumAt(summary.bytes, 0),
        entries,
      }
    }
  }

  private viewOf(entry: Entry): EntryView {
    const { scan, bytes, segment } = this
    const { offset, table: tableId, version, valueBytes, isTombstone } = entry
    // An archived segment leaves only its summaries behind.
    const isLocal = !isTombstone && segment.slot !== NO_SLOT
    const isThere = isLocal && offset + entry.bodyBytes <= bytes.length
    const mask = placeMask(scan.log.geometry.salt, segment.id, offset)
    const damaged = isLocal && !(isThere && verifies(bytes, offset, valueBytes, mask))
    if (damaged)
      this.problems.push(`A value is damaged (shard ${segment.shard}, segment ${segment.id}, offset ${offset}).`)
    const table = parentTableOf(tableId) === CATALOG_TABLE_ID ? undefined : scan.keyspace.catalog.owning(tableId)
    return {
      offset,
      type: typeOf(entry),
      table: table && version > table.floorVersion ? table.name : null,
      tableId,
      key: Buffer.from(entry.key),
      version,
      valueBytes,
      compressed: (entry.flags & COMPRESSED) !== 0,
      chunked: (entry.flags & CHUNKED) !== 0,
      expiresAtMs: entry.expiresAtMs || null,
      live: scan.isLive(entry),
      checksum: isThere ? checksumAt(bytes, offset) : null,
      damaged,
    }
  }
}

function typeOf({ isTombstone, table }: Entry): EntryView['type'] {
  if (isTombstone) return 'delete'
  if (table === CATALOG_TABLE_ID) return 'marker'
  return table === BITS_TABLE_ID ? 'bits' : isChunkTable(table) ? 'chunk' : 'put'
}
