// The changes to the log's layout that take effect by being saved in a checkpoint.
import { assert } from '../../errors.js'
import type { Checkpoint } from '../../format/checkpoint.js'
import { laterStamp } from '../../format/stamp.js'
import { emptyRow, NO_SLOT, type UsageRow } from '../../format/usage.js'
import { nextTurn } from '../../io/timers.js'
import { eraseSlot } from '../../log/erasure.js'
import type { Log, Split } from '../../log/log.js'
import { stampFreed } from '../../log/mend.js'
import { notePlaces } from '../../log/places.js'
import { Segment } from '../../log/segment.js'
import type { Syncer } from '../../log/syncer.js'
import type { Keyspace } from '../keyspace/keyspace.js'
import { placesOf } from './checkpoint-writer.js'

export interface Edit {
  /** Gives the checkpoint as it is to be saved. */
  amend(checkpoint: Checkpoint): Checkpoint
  /** Changes the log to match, once both copies are durable. */
  apply(): Promise<void>
}

/** A slot is used again only after both checkpoints list it as clean, and its stamp is durable. */
export class SlotRelease implements Edit {
  readonly freed = new Set<Segment>()
  /** These give up their slots, but keep their rows. */
  readonly archived = new Set<Segment>()

  constructor(
    private readonly keyspace: Keyspace,
    private readonly syncer: Syncer,
  ) {}

  amend(checkpoint: Checkpoint): Checkpoint {
    const { freed, archived } = this
    const { log, liveness } = this.keyspace
    for (const segment of archived) if (segment.freeing) archived.delete(segment)
    const rows = checkpoint.rows.filter((row) => !freed.has(row as Segment) && !archived.has(row as Segment))
    for (const segment of freed) {
      assert(segment.liveEntries === 0, 'a segment that is freed holds nothing live')
      liveness.forget(segment)
      log.historyStart = laterStamp(log.historyStart, segment.lastChange)
    }
    for (const segment of archived) rows.push({ ...segment, slot: NO_SLOT, state: 'archived', hasHoles: false })
    for (const segment of [...freed, ...archived]) if (isRetiring(segment)) rows.push(retiredRow(segment))
    log.counters.segmentsCleaned += freed.size
    if (freed.size > 0) log.lastFreedAtCommit = log.lastCommit
    return { ...checkpoint, rows, lastFreedAtCommit: log.lastFreedAtCommit, historyStart: log.historyStart }
  }

  async apply(): Promise<void> {
    const { freed, archived } = this
    const { log } = this.keyspace
    const vacated = [...freed, ...archived].filter(({ slot }) => slot !== NO_SLOT)
    for (const segment of vacated) stampFreed(log, log.shards[segment.shard], segment.slot)
    // The same sync serves the labels that the checkpoint has raised.
    if (vacated.length > 0 || log.shards.some(({ place }) => place)) await this.syncer.sync()
    await log.stubs.remove([...freed].filter(({ slot }) => slot === NO_SLOT).map(({ id }) => id))
    for (const segment of [...freed, ...archived]) {
      if (log.isErasing && segment.slot !== NO_SLOT) {
        await nextTurn()
        eraseSlot(log, log.shards[segment.shard], segment.slot)
      }
      const retired = isRetiring(segment) && new Segment(retiredRow(segment))
      if (archived.has(segment)) log.relocate(segment, NO_SLOT)
      else log.remove(segment)
      if (retired) log.add(retired)
    }
  }
}

const isRetiring = ({ retireWhenFreed, hasHoles, slot }: Segment): boolean =>
  (retireWhenFreed || hasHoles) && slot !== NO_SLOT
const retiredRow = ({ shard, slot }: Segment): UsageRow => emptyRow(shard, slot, 'retired')

/** Names the new shard, which must be durable, and marks the old shard's segments as mixed. */
export function splitEdit(log: Log, split: Split): Edit {
  const { old, shard, geometry } = split
  const markMixed = (row: UsageRow): UsageRow =>
    row.shard === old.index && row.id !== 0 ? { ...row, isMixed: true } : row
  return {
    amend: (checkpoint) => {
      return { ...checkpoint, geometry, places: placesOf([...log.shards, shard]), rows: checkpoint.rows.map(markMixed) }
    },
    apply: () => {
      log.split(split)
      log.promisedBytes = 0
      if (shard.place) shard.relabel({ epoch: log.epoch, savedGeneration: log.generation })
      return notePlaces(log.disk, log.directory, placesOf(log.shards))
    },
  }
}
