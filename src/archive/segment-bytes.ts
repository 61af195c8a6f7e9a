import { placeMask, verifies } from '../format/checksum.js'
import { Entry } from '../format/entry.js'
import { DamageError, SegmentReader } from '../format/segment-reader.js'
import type { Geometry } from '../format/store-state.js'
import type { Extent } from '../format/stub.js'
import { entriesOf, forEachEntry, type Summary } from '../format/summary.js'
import { BITS_TABLE_ID } from '../format/tables.js'
import type { UsageRow } from '../format/usage.js'
import type { OwnerParts } from '../store/owner-parts.js'

/** The summaries of a segment that is in memory. Damage throws. */
export function summariesIn(bytes: Buffer, { shard, id, writtenBytes }: UsageRow, geometry: Geometry): Summary[] {
  const { salt, segmentBytes } = geometry
  const read = (length: number, offset: number): Buffer => bytes.subarray(offset, offset + length)
  return [...new SegmentReader({ shard, id, salt, segmentBytes, read }).summaries(0, writtenBytes)]
}

/** What a stub keeps of a segment: all that opening a store reads. */
export function stubExtents(bytes: Buffer, summaries: Summary[]): Extent[] {
  const bits = entriesOf(summaries).filter(({ table }) => table === BITS_TABLE_ID)
  return [
    ...summaries,
    ...bits.map(({ offset, bodyBytes }) => ({ offset, bytes: bytes.subarray(offset, offset + bodyBytes) })),
  ]
}

/** Reads a local segment for upload. The object may become the only copy, so damage to anything live throws. */
export async function readSound(
  parts: Pick<OwnerParts, 'log' | 'calls'>,
  row: UsageRow,
): Promise<{ bytes: Buffer; summaries: Summary[] }> {
  const { geometry } = parts.log
  const bytes = parts.log.readerFor(row).source.read(row.writtenBytes, 0)
  const summaries = summariesIn(bytes, row, geometry)
  // Padding holds what the slot held before, which must not leave the machine.
  for (const { offset, paddingBytes } of summaries) bytes.fill(0, offset - paddingBytes, offset)
  const damaged: Entry[] = []
  const verify = (entry: Entry): void => {
    const { offset, valueBytes } = entry
    if (entry.isTombstone) return
    const mask = placeMask(geometry.salt, row.id, offset)
    if (offset + entry.bodyBytes > bytes.length || !verifies(bytes, offset, valueBytes, mask))
      damaged.push(entry.copy())
  }
  const reused = new Entry()
  for (const summary of summaries) forEachEntry(summary, verify, reused)
  const live = (damaged.length > 0 ? await parts.calls.bmapv(damaged) : []).find(
    (address) => address?.segment === row.id,
  )
  if (live) throw new DamageError('A value', { shard: row.shard, ...live })
  return { bytes, summaries }
}
