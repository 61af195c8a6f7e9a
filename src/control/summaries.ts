import type { SegmentEntry } from '../cleaner/calls.js'
import { SegmentReader } from '../format/segment-reader.js'
import type { Geometry } from '../format/store-state.js'
import { forEachEntry } from '../format/summary.js'
import type { SegmentInfo } from '../format/usage.js'
import { realDisk } from '../io/real-disk.js'
import { readCheckpoint } from '../log/checkpoint-files.js'
import type { Steps } from '../io/turns.js'
import { openShardFile } from '../log/places.js'
import { slotSource } from '../log/shard.js'
import { runInSlices } from '../io/turns.js'
import { plainEntry } from './protocol.js'

/** Reads a victim's summaries from the shard file, if that is in the store's directory, to spare the owner that work. */
export class Summaries {
  private geometry: Geometry | undefined

  constructor(private readonly directory: string) {}

  async entries(shard: number, { id, slot, writtenBytes }: SegmentInfo): Promise<SegmentEntry[]> {
    this.geometry ??= readCheckpoint(realDisk, this.directory).geometry
    const file = openShardFile(realDisk, this.directory, shard, 'read')
    try {
      const reader = new SegmentReader(slotSource(file, this.geometry, shard, slot, id))
      return await runInSlices(realDisk, readEntries(reader, writtenBytes))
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
