import type { Checkpoint } from '../format/checkpoint.js'
import { Entry } from '../format/entry.js'
import type { DamageError } from '../format/segment-reader.js'
import { forEachEntry } from '../format/summary.js'
import type { UsageRow } from '../format/usage.js'
import type { Steps } from '../io/turns.js'
import type { Log } from './log.js'
import { Segment } from './segment.js'

export interface LoadHooks {
  /** Gets each entry. A moved copy comes after the entry that it was copied from. */
  onEntry: (entry: Entry) => void
  /** Reads the checkpoint again. Only a reader has this: an owner may free segments while it loads. */
  latest?: () => Checkpoint
  /** Gets damage, which is then passed over. Without it, damage throws. */
  onDamage?: (damage: DamageError) => void
}

/**
 * Reads the summaries of all that a checkpoint covers and the log does not have yet. Returns the checkpoint that it
 * ends at: a later one, if the owner freed a segment before we had read it.
 */
export function* loadCheckpointed(log: Log, first: Checkpoint, hooks: LoadHooks): Steps<Checkpoint> {
  const loaded = new Map(log.segments)
  let checkpoint = first
  for (;;) {
    const failures: { row: UsageRow; damage: DamageError }[] = []
    // A segment is sealed before anything is moved out of it, so this order puts each original before its copy.
    for (const row of checkpoint.rows.toSorted((a, b) => a.lastCommit - b.lastCommit)) {
      if (row.id === 0) continue
      const onDamage = (damage: DamageError): void => {
        if (!hooks.latest && !hooks.onDamage) throw damage
        failures.push({ row, damage })
      }
      loaded.set(row.id, loadSegment(log, row, loaded.get(row.id), hooks, onDamage))
      yield
    }
    const latest = failures.length > 0 && hooks.latest ? hooks.latest() : checkpoint
    const slots = new Map(latest.rows.map((row) => [row.id, row.slot]))
    const damaged = failures.filter(({ row }) => slots.get(row.id) === row.slot)
    for (const { damage } of damaged) {
      if (!hooks.onDamage) throw damage
      hooks.onDamage(damage)
    }
    if (damaged.length === failures.length) break
    for (const failure of failures) if (!damaged.includes(failure)) loaded.delete(failure.row.id)
    checkpoint = latest
  }
  log.forgetSegments()
  log.moveTo(checkpoint)
  for (const shard of log.shards) shard.measure()
  for (const row of checkpoint.rows) log.add(loaded.get(row.id) ?? new Segment(row))
  return checkpoint
}

function loadSegment(
  log: Log,
  row: UsageRow,
  earlier: Segment | undefined,
  hooks: LoadHooks,
  onDamage: (damage: DamageError) => void,
): Segment {
  const segment = new Segment(row)
  segment.entries = earlier?.entries ?? 0
  const count = (entry: Entry): void => {
    segment.entries++
    hooks.onEntry(entry)
  }
  const reused = new Entry()
  for (const summary of log.readerFor(row).summaries(earlier?.writtenBytes ?? 0, row.writtenBytes, onDamage)) {
    forEachEntry(summary, count, reused)
  }
  return segment
}
