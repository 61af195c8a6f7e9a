// Which segments a damaged store holds. For each slot, the first line that fits decides:
//
// | header                      | the checkpoint        | the slot holds                                 |
// | --------------------------- | --------------------- | ---------------------------------------------- |
// | freed                       | anything              | nothing: its deletes may have been reclaimed   |
// | of a segment opened later   | anything              | that segment                                   |
// | anything else               | lists a segment there | that segment                                   |
// | of a segment opened earlier | lists none            | nothing: it was freed, and not yet stamped     |
// | damaged                     | lists none            | the newest segment in it, if that opened later |
import type { Checkpoint } from '../../format/checkpoint.js'
import { FREED, SEGMENT_HEADER_BYTES } from '../../format/segment-header.js'
import type { SegmentReader } from '../../format/segment-reader.js'
import type { Summary } from '../../format/summary.js'
import { emptyRow, NO_SLOT, type UsageRow } from '../../format/usage.js'
import type { Steps } from '../../io/turns.js'
import type { Log } from '../../log/log.js'

export interface Inventory {
  /** Each with the length that is known to have been written; more may follow. */
  rows: UsageRow[]
  /** The shards have moved on so far that the checkpoint must be from another time. */
  isStale: boolean
}

export function* takeInventory(log: Log, checkpoint: Checkpoint | undefined): Steps<Inventory> {
  const listed = checkpoint?.rows.filter(({ id }) => id !== 0) ?? []
  const listedAt = new Map(listed.map((row) => [`${row.shard} ${row.slot}`, row]))
  const rows = listed.filter(({ slot }) => slot === NO_SLOT)
  let isStale = false
  for (const { index: shard, file } of log.shards) {
    for (let slot = 0; slot * log.geometry.segmentBytes < file.sizeBytes(); slot++) {
      const reader = log.readerFor({ shard, slot })
      const header = reader.header()
      const row = listedAt.get(`${shard} ${slot}`)
      if (checkpoint && header && header.epoch > checkpoint.epoch) isStale = true
      // A slot is stamped only once both checkpoints have let go of its segment.
      isStale ||= header?.id === FREED && row !== undefined
      yield
      if (header?.id === FREED) continue
      const id = header?.id ?? row?.id ?? newestId(reader)
      if (id >= (checkpoint?.nextSegmentId ?? 1)) {
        isStale ||= row !== undefined
        rows.push({ ...emptyRow(shard, slot, 'dirty'), id })
      } else if (row) rows.push({ ...row, state: 'dirty' })
    }
  }
  const found = new Set(rows.map(({ id }) => id))
  // A stub does not say its shard.
  for (const id of checkpoint ? [] : log.stubs.ids())
    if (!found.has(id)) rows.push({ ...emptyRow(0, NO_SLOT, 'archived'), id })
  // Those beyond the end of their file read as one long gap.
  for (const row of listed) if (!found.has(row.id)) rows.push({ ...row, state: 'dirty' })
  return { rows, isStale }
}

/** Every sound summary in a slot, whatever lies between them. */
export function soundSummaries(reader: SegmentReader): Generator<Summary> {
  return reader.summaries(SEGMENT_HEADER_BYTES, reader.source.segmentBytes, () => {})
}

function newestId(reader: SegmentReader): number {
  let id = FREED
  for (const { segmentId } of soundSummaries(reader)) id = Math.max(id, segmentId)
  return id
}
