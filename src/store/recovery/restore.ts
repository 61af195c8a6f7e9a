import type { Checkpoint } from '../../format/checkpoint.js'
import { Entry } from '../../format/entry.js'
import { forEachEntry } from '../../format/summary.js'
import type { SegstoreError } from '../../errors.js'
import type { Steps } from '../../io/turns.js'
import { loadCheckpointed } from '../../log/load.js'
import type { Log } from '../../log/log.js'
import { admitCommit, readTail, type Tail, type TailPart } from '../../log/tail.js'
import { Keyspace } from '../keyspace.js'
import { lostChunksTest } from './lost-chunks.js'

/** The second checkpoint after the one we saw was surely taken after we looked, so it has all that we must see. */
export const CHECKPOINTS_TO_CATCH_UP = 2

export interface RestoreHooks {
  /** Reads the checkpoint again. Only a reader has this: an owner may be at work meanwhile. */
  latest?: () => Checkpoint
  /** Gets damage, which is then passed over. Without it, damage throws. */
  onDamage?: (damage: SegstoreError) => void
}

export interface Restored {
  keyspace: Keyspace
  checkpoint: Checkpoint
  tail: Tail
}

/** Builds the index from the summaries: those under the checkpoint, then the whole commits after it. Writes nothing. */
export function* restore(log: Log, first: Checkpoint, hooks: RestoreHooks = {}): Steps<Restored> {
  const keyspace = new Keyspace(log)
  const onEntry = (entry: Entry): void => keyspace.load(entry)
  log.forgetSegments()
  let checkpoint = first
  let tail: Tail
  for (;;) {
    checkpoint = yield* loadCheckpointed(log, checkpoint, { ...hooks, onEntry })
    tail = hooks.latest ? readMovingTail(log, !checkpoint.closed) : readTail(log, !checkpoint.closed)
    const latest = hooks.latest?.() ?? checkpoint
    if (latest.generation === checkpoint.generation) break
    // The owner may have reused slots under us, so a gap proves nothing.
    tail.damage = undefined
    if (checkpoint.generation >= first.generation + CHECKPOINTS_TO_CATCH_UP) break
    checkpoint = latest
  }
  if (tail.damage && !hooks.onDamage) throw tail.damage
  if (tail.damage) hooks.onDamage?.(tail.damage)

  const reused = new Entry()
  for (const parts of tail.commits) {
    replayCommit(log, parts, onEntry, reused)
    yield
  }
  keyspace.settle(lostChunksTest(keyspace))
  return { keyspace, checkpoint, tail }
}

/** As `readTail`, beside an owner: a gap may be a commit that was written just behind our scan. */
export function readMovingTail(log: Log, pastDamage: boolean): Tail {
  const first = readTail(log, pastDamage)
  if (!first.damage) return first
  const second = readTail(log, pastDamage)
  return second.commits.length === first.commits.length ? second : { ...second, damage: undefined }
}

export function replayCommit(log: Log, parts: TailPart[], onEntry: (entry: Entry) => void, reused?: Entry): void {
  admitCommit(log, parts)
  for (const { segment, summary } of parts) {
    const count = (entry: Entry): void => {
      segment.entries++
      if (summary.moves > 0) log.counters.movedBytes += entry.bytes
      else log.counters.userBytesWritten += entry.keyBytes + entry.valueBytes
      onEntry(entry)
    }
    forEachEntry(summary, count, reused)
  }
}
