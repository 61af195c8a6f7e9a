// Which tables and key prefixes take a store's space: the summaries are read for the tables' markers, and then again
// to tally their entries.
import type { SegstoreError } from '../../errors.js'
import { turnTaker } from '../../files/turns.js'
import { Entry } from '../../format/entry.js'
import { forEachEntry } from '../../format/summary.js'
import type { SegmentInfo } from '../../format/usage.js'
import { readCheckpoint } from '../../log/checkpoint-files.js'
import type { Reader } from '../../store/engine.js'
import type { FollowerEngine } from '../../store/follower-engine.js'
import { holdsSegment } from '../inspect/rows.js'
import { type Grouping, Tally } from './tally.js'
import type { SpaceByPrefix } from './usage.js'

export interface Watching {
  onProgress(doneSegments: number, totalSegments: number): void
  onDamage(damage: SegstoreError): void
}

export async function spaceByPrefix(
  reader: Reader,
  engine: FollowerEngine,
  grouping: Grouping,
  watching: Watching,
): Promise<SpaceByPrefix> {
  const { log } = engine
  const tally = new Tally(reader, grouping)
  const segments = engine.segments().filter(holdsSegment)
  const takeTurn = turnTaker()
  const entry = new Entry()
  // A live owner frees dead segments meanwhile, and that is no damage.
  const isStillThere = ({ id, slot }: SegmentInfo): boolean => {
    const { rows, nextSegmentId } = readCheckpoint(log.disk, log.directory)
    return id >= nextSegmentId || rows.some((row) => row.id === id && row.slot === slot)
  }
  let done = 0
  for (const visit of [() => tally.noteMarker(entry), () => tally.add(entry)]) {
    for (const segment of segments) {
      watching.onProgress(done++ / 2, segments.length)
      const onDamage = (damage: SegstoreError): void => void (isStillThere(segment) && watching.onDamage(damage))
      for (const summary of log.readerFor(segment).summaries(0, segment.writtenBytes, onDamage)) {
        forEachEntry(summary, visit, entry)
        await takeTurn()
      }
    }
  }
  return tally.result()
}
