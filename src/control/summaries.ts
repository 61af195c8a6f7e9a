import type { SegmentEntry } from '../cleaner/calls.js'
import { KiB } from '../format/limits.js'
import { SegmentReader } from '../format/segment-reader.js'
import type { Geometry } from '../format/store-state.js'
import { forEachEntry } from '../format/summary.js'
import type { SegmentInfo } from '../format/usage.js'
import { realDisk } from '../io/real-disk.js'
import { nextTurn } from '../io/timers.js'
import { readCheckpoint } from '../log/checkpoint-files.js'
import type { Steps } from '../io/turns.js'
import { openShardFile } from '../log/places.js'
import { slotSource } from '../log/shard.js'
import { runInSlices } from '../io/turns.js'
import { plainEntry } from './protocol.js'

const BYTES_PER_TURN = 128 * KiB

/** Reads a victim from the shard file, if that is in the store's directory, to spare the owner that work. */
export class Summaries {
  private geometry: Geometry | undefined

  constructor(private readonly directory: string) {}

  entries(shard: number, segment: SegmentInfo): Promise<SegmentEntry[]> {
    return this.reading(shard, segment, (reader) => runInSlices(realDisk, readEntries(reader, segment.writtenBytes)))
  }

  /** Whether every value is sound, live or dead. It lets the event loop turn often, since the owner may be waiting. */
  valuesVerify(segment: SegmentInfo): Promise<boolean> {
    return this.reading(segment.shard, segment, async (reader) => {
      let turnAt = 0
      for (const summary of reader.summaries(0, segment.writtenBytes)) {
        if (summary.offset >= turnAt) turnAt = await nextTurn().then(() => summary.offset + BYTES_PER_TURN)
        if (!reader.valuesVerify(summary)) return false
      }
      return true
    })
  }

  private async reading<T>(
    shard: number,
    { id, slot }: SegmentInfo,
    read: (reader: SegmentReader) => Promise<T>,
  ): Promise<T> {
    this.geometry ??= readCheckpoint(realDisk, this.directory).geometry
    const file = openShardFile(realDisk, this.directory, shard, 'read')
    try {
      return await read(new SegmentReader(slotSource(file, this.geometry, shard, slot, id)))
    } finally {
      file.close()
    }
  }
}

function* readEntries(reader: SegmentReader, writtenBytes: number): Steps<SegmentEntry[]> {
  const entries: SegmentEntry[] = []
  for (const summary of reader.summaries(0, writtenBytes)) {
    forEachEntry(summary, (entry) => entries.push(plainEntry(entry)))
    yield
  }
  return entries
}
