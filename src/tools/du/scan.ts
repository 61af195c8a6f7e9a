// Which tables and key prefixes take a store's space: the summaries are read for the tables' markers, and then again
// to tally their entries.
import type { SegstoreError } from '../../errors.js'
import { Entry } from '../../format/entry.js'
import { forEachEntry } from '../../format/summary.js'
import { TurnBudget } from '../../io/turns.js'
import type { Engine, Reader } from '../../store/engine.js'
import { holdsSegment } from '../inspect/rows.js'
import { type Grouping, Tally } from './tally.js'
import type { SpaceByPrefix } from './usage.js'

export interface Watching {
  onProgress(doneSegments: number, totalSegments: number): void
  onDamage(damage: SegstoreError): void
}

export async function spaceByPrefix(
  reader: Reader,
  engine: Engine,
  grouping: Grouping,
  watching: Watching,
): Promise<SpaceByPrefix> {
  const { log } = engine
  const tally = new Tally(reader, grouping)
  const segments = engine.segments().filter(holdsSegment)
  const budget = new TurnBudget(log.disk)
  const entry = new Entry()
  let done = 0
  for (const visit of [() => tally.noteMarker(entry), () => tally.add(entry)]) {
    for (const segment of segments) {
      watching.onProgress(done++ / 2, segments.length)
      // A live owner frees dead segments meanwhile, and that is no damage.
      const onDamage = (damage: SegstoreError): void => void (!log.wasFreed(segment) && watching.onDamage(damage))
      for (const summary of log.readerFor(segment).summaries(0, segment.writtenBytes, onDamage)) {
        forEachEntry(summary, visit, entry)
        await budget.overdue()
      }
    }
  }
  return tally.result()
}
