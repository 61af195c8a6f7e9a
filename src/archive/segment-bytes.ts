import { placeMask, verifies } from '../format/checksum.js'
import { DamageError, SegmentReader } from '../format/segment-reader.js'
import type { Geometry } from '../format/store-state.js'
import { entriesOf, type Summary } from '../format/summary.js'
import type { UsageRow } from '../format/usage.js'
import type { OwnerEngine } from '../store/owner-engine.js'

/** The summaries of a segment that is in memory. Damage throws. */
export function summariesIn(bytes: Buffer, { shard, id, writtenBytes }: UsageRow, geometry: Geometry): Summary[] {
  const { salt, segmentBytes } = geometry
  const read = (length: number, offset: number): Buffer => bytes.subarray(offset, offset + length)
  return [...new SegmentReader({ shard, id, salt, segmentBytes, read }).summaries(0, writtenBytes)]
}

/** Reads a local segment for upload. The object may become the only copy, so damage to anything live throws. */
export async function readSound(engine: OwnerEngine, row: UsageRow): Promise<{ bytes: Buffer; summaries: Summary[] }> {
  const { geometry } = engine.log
  const bytes = engine.log.readerFor(row).source.read(row.writtenBytes, 0)
  const summaries = summariesIn(bytes, row, geometry)
  const damaged = entriesOf(summaries).filter(
    ({ isTombstone, offset, valueBytes, bodyBytes }) =>
      !isTombstone &&
      (offset + bodyBytes > bytes.length ||
        !verifies(bytes, offset, valueBytes, placeMask(geometry.salt, row.id, offset))),
  )
  const live = (damaged.length > 0 ? await engine.calls.bmapv(damaged) : []).find(
    (address) => address?.segment === row.id,
  )
  if (live) throw new DamageError('A value', { shard: row.shard, ...live })
  return { bytes, summaries }
}
