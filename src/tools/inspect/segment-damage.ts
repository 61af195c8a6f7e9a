// Verifies every checksum of one segment. `check` reports what this finds, and `repair` works around it.
import { hasCode } from '../../errors.js'
import { placeMask, verifies } from '../../format/checksum.js'
import type { Entry } from '../../format/entry.js'
import { roundUp, SECTOR_BYTES } from '../../format/limits.js'
import { SEGMENT_HEADER_BYTES } from '../../format/segment-header.js'
import type { SegmentReader } from '../../format/segment-reader.js'
import { bodiesOffset, decodeSummaryHeader, entriesOf, forEachEntry } from '../../format/summary.js'
import { MAX_SUMMARY_HEADER_BYTES, type Summary } from '../../format/summary.js'
import { BITS_TABLE_ID } from '../../format/tables.js'
import type { Steps } from '../../io/turns.js'

/** Written bytes with no sound summary. */
export interface Gap {
  offset: number
  end: number
  /** No entry in it has a higher version. Undefined if no summary follows. */
  clock: number | undefined
  /** What the damaged summary seems to hold. No checksum vouches for any of it. */
  suspects: Entry[]
}

export interface SegmentDamage {
  gaps: Gap[]
  values: Entry[]
  /** Partial segments whose values verify one by one, but are not the ones that the summary describes. */
  mismatches: Summary[]
}

/** Reads up to `endBytes`. Of an archived segment only the summaries and the dead bits are here. */
export function* findDamage(reader: SegmentReader, endBytes: number, hasValues: boolean): Steps<SegmentDamage> {
  const damage: SegmentDamage = { gaps: [], values: [], mismatches: [] }
  let end = SEGMENT_HEADER_BYTES
  const reach = (start: number, clock?: number): void => {
    if (start > end) damage.gaps.push({ offset: end, end: start, clock, suspects: suspectsAt(reader, end) })
  }
  for (const summary of reader.summaries(0, endBytes, () => {})) {
    reach(summary.offset - summary.paddingBytes, summary.clock)
    end = summary.end
    yield
    if (hasValues && reader.valuesVerify(summary)) continue
    const entries = entriesOf([summary]).filter(({ table }) => hasValues || table === BITS_TABLE_ID)
    const values = damagedAmong(entries, reader, summary)
    for (const entry of values) damage.values.push(entry)
    if (hasValues && values.length === 0) damage.mismatches.push(summary)
  }
  reach(endBytes)
  return damage
}

function damagedAmong(entries: Entry[], reader: SegmentReader, summary: Summary): Entry[] {
  const bodies = reader.bodies(summary)
  return entries.filter(({ isTombstone, segment, offset, bodyBytes, valueBytes }) => {
    const at = offset - bodiesOffset(summary)
    const mask = placeMask(reader.source.salt, segment, offset)
    return !isTombstone && (at + bodyBytes > bodies.length || !verifies(bodies, at, valueBytes, mask))
  })
}

/** The entries of an unsound summary that follows `previousEnd`, as far as they can be made out. */
export function suspectsAt({ source }: SegmentReader, previousEnd: number): Entry[] {
  const suspects: Entry[] = []
  for (const offset of [previousEnd, roundUp(previousEnd, SECTOR_BYTES)]) {
    const summary = decodeSummaryHeader(source.read(MAX_SUMMARY_HEADER_BYTES, offset), offset)
    if (!summary || summary.segmentId !== source.id || summary.end > source.segmentBytes) continue
    summary.bytes = source.read(summary.headerBytes + summary.entriesBytes, offset)
    if (summary.bytes.length < summary.headerBytes + summary.entriesBytes) continue
    try {
      forEachEntry(summary, (entry) => suspects.push(entry))
    } catch (error) {
      if (!hasCode(error, 'SEGSTORE_CORRUPT', 'SEGSTORE_VERSION')) throw error
    }
    break
  }
  return suspects
}
