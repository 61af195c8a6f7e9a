// What damage may have done to a rebuild. The rebuilder says what it sees and drops, and the inquest gives the verdict.
import { subjectOf } from '../../format/bits.js'
import type { Checkpoint } from '../../format/checkpoint.js'
import type { Entry } from '../../format/entry.js'
import type { DamageError } from '../../format/segment-reader.js'
import type { Summary } from '../../format/summary.js'
import { BITS_TABLE_ID } from '../../format/tables.js'
import type { Steps } from '../../io/turns.js'
import type { Segment } from '../../log/segment.js'
import type { Keyspace } from '../keyspace/keyspace.js'
import { addressOf, lostBits } from '../keyspace/liveness.js'
import { Evidence } from './evidence.js'
import { SavedRuns } from './saved-runs.js'

const LOST_BITS_ADVICE = 'Run "segstore repair DIR --to NEW", which lists the keys that may have been deleted.'

export interface Rebuilt {
  /** Segments in which values may be back that a write in a damaged summary had deleted or replaced. */
  unproven: Set<number>
  /** The `unproven` segments whose dead bits are lost, so that any value in them may have been deleted. */
  withLostBits: Set<number>
  /** At most this many entries that were live at the checkpoint are gone without a trace. */
  unseenEntries: number
}

/** Make it before the rebuild changes the log's counts. */
export class Inquest {
  /** Whether some summary is damaged. */
  hasGaps = false
  /** Whether some segment's dead bits could not be used. */
  lacksBits = false
  private hasLaterCommits = false
  private readonly runs: SavedRuns
  private readonly evidence = new Map<number, Evidence>()

  constructor(
    private readonly keyspace: Keyspace,
    private readonly checkpoint: Checkpoint | undefined,
    segments: readonly Segment[],
  ) {
    this.runs = new SavedRuns(keyspace.log, checkpoint?.keyspace?.index)
    for (const segment of segments) this.evidence.set(segment.id, new Evidence(segment))
  }

  /** Takes each entry of a sound summary once, in its segment's order. */
  noteEntry(entry: Entry, { offset, commit }: Summary): void {
    const { checkpoint } = this
    const evidence = this.evidence.get(entry.segment)!
    const gap = evidence.gaps.at(-1)
    const isLater = commit > (checkpoint?.commit ?? Infinity)
    if (gap) gap.end = Math.min(gap.end, offset)
    if (isLater) this.hasLaterCommits = true
    else evidence.soundEntries++
    if (!isLater && !this.runs.covers(entry)) evidence.soundUncovered++
    // An expired value acts as a tombstone. A checkpoint that has the keyspace was saved just after the last one died.
    const mayCountTombstones = checkpoint && !checkpoint.keyspace
    if (mayCountTombstones && (entry.isTombstone || this.keyspace.expiry.hasExpired(entry, checkpoint.timeMs)))
      evidence.perhapsCounted++
    if (entry.table === BITS_TABLE_ID)
      this.evidence.get(subjectOf(entry))?.bitsVersions.push({ ...addressOf(entry), version: entry.version, isLater })
  }

  noteGap({ id }: Segment, { place }: DamageError): void {
    this.evidence.get(id)!.gaps.push({ start: place.offset, end: Infinity })
    this.hasGaps = true
  }

  /** An entry of this segment does not stand in the rebuilt index, though the checkpoint may have counted it as live. */
  notePerhapsCounted(segmentId: number): void {
    this.evidence.get(segmentId)!.perhapsCounted++
  }

  /** The same, for an entry that a marker hides or whose table has none. */
  noteHidden({ segment }: Entry, hasTable: boolean): void {
    if (this.checkpoint?.hasUnsweptClears || (!hasTable && this.hasGaps)) this.notePerhapsCounted(segment)
  }

  /** Gives each segment the newest dead bits that can be read. */
  *loadBits(): Steps<void> {
    // The checkpoint knows the newest, whose own summary may be damaged.
    for (const { id, address } of this.checkpoint?.keyspace?.bits ?? []) {
      this.evidence.get(id)?.bitsVersions.push({ ...address, version: Infinity, isLater: false })
    }
    for (const evidence of this.evidence.values()) {
      yield* evidence.loadBits(this.keyspace, this.runs)
      const holder = evidence.neededBits && this.evidence.get(evidence.neededBits.segment)
      if (holder) holder.perhapsCounted++
      this.lacksBits ||= evidence.needsWitness
      yield
    }
  }

  /** Visits the entries of damaged summaries that the saved runs name, and that no saved bit calls dead. */
  *entriesInGaps(visit: (entry: Entry) => void): Steps<void> {
    if (!this.hasGaps) return
    const hasGaps = (id: number): boolean => (this.evidence.get(id)?.gaps.length ?? 0) > 0
    yield* this.runs.records(hasGaps, (entry) => {
      const evidence = this.evidence.get(entry.segment)!
      if (evidence.hides(entry) && !evidence.saved?.bits.dead.has(entry.ordinal)) visit(entry)
    })
  }

  /** Call when the index is rebuilt. It counts the entries of bits, and removes the runs that were kept as evidence. */
  conclude(onDamage: ((damage: DamageError) => void) | undefined): Rebuilt {
    const { liveness, index } = this.keyspace
    const rebuilt = this.judge(onDamage)
    for (const { segment, saved } of this.evidence.values()) if (saved) liveness.setBitsAddress(segment, saved.address)
    if (this.lacksBits) for (const id of this.runs.fileIds) index.files.remove(id)
    return rebuilt
  }

  close(): void {
    this.runs.close()
  }

  /** Bits that are lost, and that nothing makes up for, are damage. */
  private judge(onDamage: ((damage: DamageError) => void) | undefined): Rebuilt {
    const { runs, checkpoint } = this
    const rebuilt: Rebuilt = { unproven: new Set(), withLostBits: new Set(), unseenEntries: 0 }
    for (const evidence of this.evidence.values()) rebuilt.unseenEntries += evidence.unseenEntries(runs)
    // What such a marker hides is neither marked dead nor taken off the counts.
    const mayLackClear = checkpoint?.hasUnsweptClears && rebuilt.unseenEntries > 0
    for (const evidence of this.evidence.values()) {
      const { segment, needsWitness } = evidence
      const isProvenByBits = !needsWitness && (!this.hasGaps || checkpoint?.keyspace)
      const isProvenByCount = checkpoint && !this.hasLaterCommits && evidence.isProvenByCount(runs)
      if (!mayLackClear && (isProvenByBits || isProvenByCount)) continue
      rebuilt.unproven.add(segment.id)
      if (needsWitness) rebuilt.withLostBits.add(segment.id)
      if (!evidence.lostBits) continue
      const damage = lostBits(segment, evidence.lostBits, LOST_BITS_ADVICE)
      if (!onDamage) throw damage
      onDamage(damage)
    }
    return rebuilt
  }
}
