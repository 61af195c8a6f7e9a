import type { Checkpoint } from '../../format/checkpoint.js'
import type { Entry } from '../../format/entry.js'
import { SEGMENT_HEADER_BYTES } from '../../format/segment-header.js'
import { NO_SLOT, type UsageRow } from '../../format/usage.js'
import type { Steps } from '../../io/turns.js'
import type { Log } from '../../log/log.js'
import { Segment } from '../../log/segment.js'
import type { Expiry } from '../../store/keyspace/expiry.js'
import { counted } from '../../terminal/units.js'
import type { OnProgress } from '../inspect/scan.js'
import { findDamage, suspectsAt } from '../inspect/segment-damage.js'
import { Commits } from './commits.js'
import { soundSummaries, takeInventory } from './inventory.js'

export const STALE_CHECKPOINTS = 'The checkpoints are older than the shards, so only their settings are of use.'
const UNKNOWN_ENDS =
  'Only a checkpoint knows where a segment ends. If the end of one was wiped out too, keys that are not listed may be out of date.'
const STUB_ADVICE =
  'The stub of an archived segment is damaged. "segstore archive verify DIR --mend" fetches it again, and may save more than this repair did.'
/** These bound the memory. The losses are counted without them. */
const MOST_SUSPECTS = 100_000
const MOST_GAP_NOTES = 1000

/** What is gone from a store's log, found by reading all of it. */
export class DamageSurvey {
  /** A write in a damaged summary may have had any version up to this. A lost `clear` reaches into every shard. */
  lostUpTo = 0
  /** Whether commits after the checkpoint are gone, or may be. No saved count or dead bit knows of those. */
  mayLackLaterWrites = false
  isStale = false
  /** What damaged summaries seem to hold. */
  readonly suspects: Entry[] = []
  /** Segments in which an older value may stand in for a lost one. */
  readonly mismatched = new Set<number>()
  lastCommit = Infinity
  private readonly remarks = new Set<string>()
  private readonly gapNotes: string[] = []
  private gaps = 0
  /** The segments that were being written, if the store was not closed. */
  private openHeads = new Set<number>()

  constructor(
    private readonly log: Log,
    /** Undefined if it is lost, or once it has turned out stale. */
    public checkpoint: Checkpoint | undefined,
    private readonly hasWrongShard: boolean,
  ) {}

  get hasGaps(): boolean {
    return this.gaps > 0 || this.mayLackLaterWrites
  }

  /** A sentence for each stretch of the log that is gone. */
  get notes(): string[] {
    const more = this.gaps - this.gapNotes.length
    return [
      ...this.gapNotes,
      ...(more > 0 ? [`So are ${counted(more, 'more stretch', 'more stretches')}.`] : []),
      ...this.remarks,
    ]
  }

  /** Adds to the log every segment that is found. `expiry` learns how far the clock has been since the checkpoint. */
  *run(onProgress: OnProgress, expiry: Expiry): Steps<void> {
    const { checkpoint, log } = this
    const { rows, isStale } = yield* takeInventory(log, checkpoint)
    if (isStale) {
      this.remarks.add(STALE_CHECKPOINTS)
      this.isStale = true
      this.checkpoint = undefined
      return yield* this.run(onProgress, expiry)
    }
    if (!checkpoint) this.remarks.add(UNKNOWN_ENDS)
    if (checkpoint?.closed === false)
      this.openHeads = new Set(checkpoint.rows.filter(({ state }) => state === 'active').map(({ id }) => id))
    const commits = new Commits(checkpoint?.commit, checkpoint?.durableCommit)
    const segments = rows.map((row) => log.add(new Segment(row)))
    for (const [at, segment] of segments.entries()) {
      yield* this.examine(segment, commits, expiry)
      onProgress(at + 1, segments.length)
    }
    this.lastCommit = commits.lastKept()
    if (segments.some(({ lastCommit }) => lastCommit > this.lastCommit)) {
      this.remarks.add(
        `Commits after ${this.lastCommit} were cut short by a crash, and are left out, as opening would.`,
      )
    }
    const [broken, first] = commits.broken()
    if (broken > 0)
      this.remarks.add(`Of ${counted(broken, 'durable commit')}, from ${first} on, a part or all is gone.`)
    this.mayLackLaterWrites ||= broken > 0 || (checkpoint?.closed === false && this.hasLostAnEnd(checkpoint))
  }

  /**
   * Whether a shard's file is empty, cut short or the wrong one. The last commits may have been in the lost part, and
   * their loss would leave no gap in the commit numbers to show it.
   */
  private hasLostAnEnd({ rows, geometry, epoch }: Checkpoint): boolean {
    const sizes = this.log.shards.map(({ file }) => file.sizeBytes())
    const isCutOff = ({ id, shard, slot }: UsageRow): boolean =>
      id !== 0 && (slot + 1) * geometry.segmentBytes > sizes[shard]
    return epoch > 0 && (this.hasWrongShard || sizes.includes(0) || rows.some(isCutOff))
  }

  private *examine(segment: Segment, commits: Commits, expiry: Expiry): Steps<void> {
    const { checkpoint } = this
    const reader = this.log.readerFor(segment)
    const isLocal = segment.slot !== NO_SLOT
    const listedBytes = segment.writtenBytes
    for (const summary of soundSummaries(reader)) {
      commits.note(summary, !isLocal || summary.end <= listedBytes || reader.valuesVerify(summary))
      if (summary.end > listedBytes) segment.extend(summary.end, summary)
      if (summary.commit > (checkpoint?.commit ?? 0)) expiry.adopt(summary)
      yield
    }
    const { gaps, mismatches } = yield* findDamage(reader, segment.writtenBytes, isLocal)
    if (mismatches.length > 0) this.mismatched.add(segment.id)
    for (const { offset, end, clock = segment.writtenAtClock, suspects } of gaps) {
      // Beyond the checkpoint, it is for `commits` to tell damage from a torn write.
      if (!checkpoint || offset < listedBytes) this.noteGap(segment, offset, end, clock)
      // This damage starts in what the checkpoint lists of a head, and runs to the end of the segment. So it may also
      // have wiped out commits that were written after the checkpoint.
      if (this.openHeads.has(segment.id) && offset < listedBytes && end === segment.writtenBytes)
        this.mayLackLaterWrites = true
      this.suspect(suspects)
    }
    const end = Math.max(segment.writtenBytes, SEGMENT_HEADER_BYTES)
    const last = suspectsAt(reader, end)
    if ((last.length > 0 || (!isLocal && segment.writtenBytes === 0)) && !checkpoint)
      this.noteGap(segment, end, undefined, Infinity)
    this.suspect(last)
  }

  private suspect(entries: Entry[]): void {
    for (const entry of entries.slice(0, MOST_SUSPECTS - this.suspects.length)) this.suspects.push(entry.copy())
  }

  private noteGap({ shard, id, slot }: UsageRow, offset: number, end: number | undefined, clock: number): void {
    const extent = end === undefined ? 'its last summary is' : `${end - offset} bytes are`
    if (this.gaps++ < MOST_GAP_NOTES)
      this.gapNotes.push(`Shard ${shard}, segment ${id}, offset ${offset}: ${extent} unreadable.`)
    if (slot === NO_SLOT && this.checkpoint) this.remarks.add(STUB_ADVICE)
    this.lostUpTo = Math.max(this.lostUpTo, clock)
  }
}
