import type { Checkpoint } from '../../format/checkpoint.js'
import type { Entry } from '../../format/entry.js'
import { SEGMENT_HEADER_BYTES } from '../../format/segment-header.js'
import { NO_SLOT, type UsageRow } from '../../format/usage.js'
import type { Steps } from '../../io/turns.js'
import type { Log } from '../../log/log.js'
import { Segment } from '../../log/segment.js'
import { counted } from '../../terminal/units.js'
import { findDamage, suspectsAt } from '../check/segment-damage.js'
import { Commits } from './commits.js'
import { soundSummaries, takeInventory } from './inventory.js'

const UNKNOWN_ENDS =
  'Only a checkpoint knows where a segment ends. If the end of one was wiped out too, keys that are not listed may be out of date.'

/** What is gone from a store's log, found by reading all of it. */
export class DamageSurvey {
  /** A sentence for each stretch of the log that is gone. */
  readonly notes: string[] = []
  /** For each shard: a lost write may have had any version up to this. */
  readonly lostUpTo: number[]
  /** What damaged summaries seem to hold. */
  readonly suspects: Entry[] = []
  /** By segment, the offsets of values that fail their checksum. */
  readonly damagedValues = new Map<number, Set<number>>()
  lastCommit = Infinity

  constructor(private readonly log: Log) {
    this.lostUpTo = log.shards.map(() => 0)
  }

  get hasGaps(): boolean {
    return this.lostUpTo.some((version) => version > 0)
  }

  /** Adds to the log every segment that is found. */
  *run(checkpoint: Checkpoint | undefined, onProgress: (done: number, total: number) => void): Steps<void> {
    const { rows, missing, isStale } = takeInventory(this.log, checkpoint)
    if (isStale) {
      this.notes.push('The checkpoints are older than the shards, and were ignored but for their settings.')
      return yield* this.run(undefined, onProgress)
    }
    if (!checkpoint) this.notes.push(UNKNOWN_ENDS)
    for (const row of missing) this.noteGap(row, 0, row.writtenBytes, row.writtenAtClock)
    const commits = new Commits(checkpoint?.commit)
    const segments = rows.map((row) => this.log.add(new Segment(row)))
    for (const [at, segment] of segments.entries()) {
      this.examine(segment, commits, checkpoint !== undefined)
      onProgress(at + 1, segments.length)
      yield
    }
    this.lastCommit = commits.lastKept()
    if (!checkpoint && this.log.archived.size > 0) this.lostUpTo.fill(Math.max(...this.lostUpTo))
    if (segments.some(({ lastCommit }) => lastCommit > this.lastCommit)) {
      this.notes.push(`Commits after ${this.lastCommit} were cut short by a crash, and are left out, as opening would.`)
    }
    const broken = commits.broken()
    if (broken.length === 0) return
    this.notes.push(`Of ${counted(broken.length, 'durable commit')}, from ${broken[0]} on, a part or all is gone.`)
    this.lostUpTo.fill(Infinity)
  }

  private examine(segment: Segment, commits: Commits, hasCheckpoint: boolean): void {
    const reader = this.log.readerFor(segment)
    const isLocal = segment.slot !== NO_SLOT
    const listedBytes = segment.writtenBytes
    for (const summary of soundSummaries(reader)) {
      commits.note(summary, !isLocal || summary.end <= listedBytes || reader.valuesVerify(summary))
      if (summary.end > listedBytes) segment.extend(summary.end, summary)
    }
    const { gaps, values, mismatches } = findDamage(reader, segment.writtenBytes, isLocal)
    if (values.length > 0) this.damagedValues.set(segment.id, new Set(values.map(({ offset }) => offset)))
    for (const { offset, end, clock } of mismatches) this.noteGap(segment, offset, end, clock + 1)
    for (const { offset, end, clock = segment.writtenAtClock, suspects } of gaps) {
      // Beyond the checkpoint, it is for `commits` to tell damage from a torn write.
      if (!hasCheckpoint || offset < listedBytes) this.noteGap(segment, offset, end, clock)
      for (const suspect of suspects) this.suspects.push(suspect)
    }
    const end = Math.max(segment.writtenBytes, SEGMENT_HEADER_BYTES)
    const last = suspectsAt(reader, end)
    if ((last.length > 0 || (!isLocal && segment.writtenBytes === 0)) && !hasCheckpoint)
      this.noteGap(segment, end, undefined, Infinity)
    for (const suspect of last) this.suspects.push(suspect)
  }

  private noteGap({ shard, id }: UsageRow, offset: number, end: number | undefined, clock: number): void {
    const extent = end === undefined ? 'its last summary is' : `${end - offset} bytes are`
    this.notes.push(`Shard ${shard}, segment ${id}, offset ${offset}: ${extent} unreadable.`)
    this.lostUpTo[shard] = Math.max(this.lostUpTo[shard], clock)
  }
}
