// What a rebuild knows of a segment, and whether that proves that none of its deleted or replaced values is back.
// Either of two things does:
//
// - The checkpoint says where the segment's dead bits lie, and those can be read and matched with its entries.
// - No more of its entries stand, or may have been counted, than the checkpoint counts as live. A rebuild never drops a
//   live entry without noting that, so any that came back would make too many.
import { Bitmap, type SegmentBits } from '../../format/bits.js'
import type { Entry } from '../../format/entry.js'
import type { BitsAddress } from '../../format/saved-keyspace.js'
import { BITS_TABLE_ID } from '../../format/tables.js'
import { runSteps, type Steps } from '../../io/turns.js'
import type { Segment } from '../../log/segment.js'
import type { Keyspace } from '../keyspace/keyspace.js'
import type { SavedRuns } from './saved-runs.js'

/** An entry that holds bits. Higher versions are newer, and equal ones are copies. */
interface BitsVersion extends BitsAddress {
  version: number
  /** Saved after the checkpoint. Such bits are optional, since every tombstone after the checkpoint is still on disk. */
  isLater: boolean
}

export class Evidence {
  /** The checkpoint's counts. */
  readonly listed: { id: number; entries: number; liveEntries: number }
  /** Stretches with no sound summary. */
  readonly gaps: { start: number; end: number }[] = []
  readonly bitsVersions: BitsVersion[] = []
  /** Entries in sound summaries up to the checkpoint, and how many of them the saved runs do not cover. */
  soundEntries = 0
  soundUncovered = 0
  /** Entries that do not stand in the rebuilt index, but that the checkpoint may have counted. */
  perhapsCounted = 0
  /** The newest bits that could be read, and where. Their ordinals count the entries of damaged summaries too. */
  saved: { bits: SegmentBits; address: BitsAddress } | undefined
  /** The newest bits up to the checkpoint. */
  neededBits: BitsVersion | undefined
  /** The same, if neither they nor later ones could be read. */
  lostBits: BitsAddress | undefined
  /** Whether the bits could not be matched with some entries. */
  hasUnmatchedBits = false

  constructor(readonly segment: Segment) {
    this.listed = { id: segment.id, entries: segment.entries, liveEntries: segment.liveEntries }
  }

  get needsWitness(): boolean {
    return this.lostBits !== undefined || this.hasUnmatchedBits
  }

  hides({ offset }: Entry): boolean {
    return this.gaps.some(({ start, end }) => offset >= start && offset < end)
  }

  /** At most this many live entries lie in the gaps, and have no record in the runs. */
  unseenEntries(runs: SavedRuns): number {
    if (this.gaps.length === 0) return 0
    const { entries, liveEntries } = this.listed
    const uncovered = entries - runs.coveredEntriesOf(this.listed) - this.soundUncovered
    return Math.max(0, Math.min(liveEntries, runs.isWhole ? uncovered : entries - this.soundEntries))
  }

  /** Call when the index is rebuilt, before entries of bits are counted. */
  isProvenByCount(runs: SavedRuns): boolean {
    const standing = this.segment.liveEntries - (this.segment.tombstones?.size ?? 0)
    return standing === 0 || standing + this.perhapsCounted + this.unseenEntries(runs) <= this.listed.liveEntries
  }

  /** Bits are only ever set, so the newest that can be read say all that older ones do. */
  *loadBits(keyspace: Keyspace, runs: SavedRuns): Steps<void> {
    const { segment, bitsVersions } = this
    const { log, liveness } = keyspace
    bitsVersions.sort((a, b) => Number(a.isLater) - Number(b.isLater) || a.version - b.version).reverse()
    this.lostBits = this.neededBits = bitsVersions.find(({ isLater }) => !isLater)
    segment.dead = new Bitmap()
    for (const address of bitsVersions) {
      const bits = log.segments.has(address.segment) ? liveness.readBits(segment, address) : undefined
      if (!bits) {
        liveness.unsaved.add(segment)
        continue
      }
      if (address.isLater || address.version === this.neededBits!.version) this.lostBits = undefined
      this.saved = { bits, address }
      segment.dead = this.gaps.length > 0 ? this.pastGaps(keyspace, bits) : bits.dead
      segment.read = bits.read
      break
    }
    if (!this.needsWitness) return
    const consult = (entry: Entry): void => {
      if (entry.isTombstone || entry.table === BITS_TABLE_ID || segment.dead!.has(entry.ordinal)) return
      const ordinal = runs.ordinalOf(entry)
      if (ordinal === 'dead' || (ordinal !== 'unknown' && this.saved?.bits.dead.has(ordinal)))
        liveness.markDead(segment, entry.ordinal)
    }
    yield* log.walk(segment, consult, { onDamage: () => {} })
  }

  /** A damaged summary hides how many entries it had. Entries after the last gap are counted back from the end. */
  private pastGaps({ log }: Keyspace, saved: SegmentBits): Bitmap {
    const gaps: number[] = []
    let count = 0
    const stretch = { toBytes: saved.writtenBytes, onDamage: () => void gaps.push(count) }
    runSteps(log.walk(this.segment, () => count++, stretch))
    this.hasUnmatchedBits = gaps.length > 1
    const dead = new Bitmap()
    for (let ordinal = 0; ordinal < count; ordinal++) {
      const isBeforeGaps = ordinal < (gaps[0] ?? count)
      const savedOrdinal = isBeforeGaps ? ordinal : ordinal + saved.entries - count
      if ((isBeforeGaps || ordinal >= gaps[gaps.length - 1]) && saved.dead.has(savedOrdinal)) dead.add(ordinal)
    }
    return dead
  }
}
