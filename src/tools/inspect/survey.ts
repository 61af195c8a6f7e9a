import type { Checkpoint } from '../../format/checkpoint.js'
import { BLOCK_BYTES, MiB } from '../../format/limits.js'
import { placesByShard } from '../../format/places.js'
import { decodeSegmentHeader, FREED, type SegmentHeader } from '../../format/segment-header.js'
import { SegmentReader } from '../../format/segment-reader.js'
import { evenShardStarts, type Geometry } from '../../format/store-state.js'
import { emptyRow, type UsageRow } from '../../format/usage.js'
import { type Disk, type DiskFile, readBytes } from '../../io/disk.js'
import { surveyDirectory } from '../../log/directory.js'
import { openShardFile, readNotedPlaces } from '../../log/places.js'
import { Segment } from '../../log/segment.js'
import { slotSource } from '../../log/shard.js'

interface Slot {
  row: UsageRow
  format: number
  epoch: number
  timeMs: number
}

/**
 * A stand-in for lost checkpoints, from what the slots say of themselves; undefined if none says anything.
 * Its generation is 0. Its settings, counters and hash seed are made up, and its rows count nothing as live.
 */
export function surveyCheckpoint(disk: Disk, directory: string): Checkpoint | undefined {
  const places = readNotedPlaces(disk, directory)
  const here = (surveyDirectory(disk, directory)?.shards ?? []).map((name) => Number(name.slice(-3)))
  const shards = [...new Set([...here, ...(places ?? []).flatMap((place) => place.shards.map(([shard]) => shard))])]
  const withShard = <T>(shard: number, use: (file: DiskFile) => T): T => {
    const file = openShardFile(disk, directory, shard, 'read', placesByShard(places)[shard])
    try {
      return use(file)
    } finally {
      file.close()
    }
  }
  let header: SegmentHeader | undefined
  for (const shard of shards) header ??= withShard(shard, firstHeader)
  if (!header) return undefined

  const { segmentBytes, salt } = header
  const shardStarts = evenShardStarts(Math.max(...shards) + 1)
  const geometry: Geometry = { segmentBytes, salt, shardStarts, hashSeed: [1, 2] }
  const slots = shards.flatMap((shard) => withShard(shard, (file) => [...slotsOf(file, geometry, shard)]))
  const highest = (of: (slot: Slot) => number): number => slots.reduce((most, slot) => Math.max(most, of(slot)), 0)
  const lastCommit = highest(({ row }) => row.lastCommit)
  const newest = slots.find(({ row }) => row.lastCommit === lastCommit)
  return {
    format: highest(({ format }) => format),
    requires: [],
    generation: 0,
    epoch: highest(({ epoch }) => epoch),
    closed: true,
    // The latest time and the highest version need not belong together, and would then expire too much.
    timeMs: newest?.timeMs ?? 0,
    commit: lastCommit,
    clock: highest(({ row }) => row.writtenAtClock),
    nextSegmentId: highest(({ row }) => row.id) + 1,
    geometry,
    places,
    settings: { maxBytes: null, maxGarbage: 0.25, appendOnly: false, archive: null },
    counters: { userBytesWritten: 0, diskBytesWritten: 0, movedBytes: 0, segmentsCleaned: 0 },
    keys: 0,
    largestTables: [],
    rows: slots.map(({ row }) => row),
  }
}

/** A value may hold the likeness of a header, but hardly at the start of a slot of the size that it claims. */
function firstHeader(file: DiskFile): SegmentHeader | undefined {
  for (let position = 0; position < file.sizeBytes(); position += MiB) {
    const bytes = readBytes(file, MiB, position)
    for (let at = 0; at < bytes.length; at += BLOCK_BYTES) {
      const header = decodeSegmentHeader(bytes.subarray(at))
      if (header && (position + at) % header.segmentBytes === 0) return header
    }
  }
  return undefined
}

function* slotsOf(file: DiskFile, geometry: Geometry, shard: number): Generator<Slot> {
  for (let slot = 0; slot * geometry.segmentBytes < file.sizeBytes(); slot++) {
    const header = new SegmentReader(slotSource(file, geometry, shard, slot)).header()
    if (!header || header.id === FREED) continue
    const segment = new Segment({ ...emptyRow(shard, slot, 'dirty'), id: header.id, stream: header.stream })
    const reader = new SegmentReader(slotSource(file, geometry, shard, slot, header.id))
    let { epoch } = header
    let timeMs = 0
    // The segment's length is unknown, so its end cannot be told from damage, and damage is ignored here. Real damage
    // is found later, when the rows are loaded.
    for (const summary of reader.summaries(0, geometry.segmentBytes, () => {})) {
      segment.extend(summary.end, summary)
      ;({ epoch, timeMs } = summary)
    }
    if (segment.writtenBytes > 0) yield { row: segment, format: header.format, epoch, timeMs }
  }
}
