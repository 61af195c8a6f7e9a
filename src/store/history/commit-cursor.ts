import { SegstoreError } from '../../errors.js'
import { SEGMENT_HEADER_BYTES } from '../../format/segment-header.js'
import type { SegmentReader } from '../../format/segment-reader.js'
import { isUsersCommit, type Summary } from '../../format/summary.js'
import type { Log } from '../../log/log.js'
import type { Segment } from '../../log/segment.js'
import { cleanedAway } from './position.js'

const SKIPPED_PER_STEP = 256

/** One partial segment of a commit. */
export interface CommitPart {
  readonly segment: Segment
  readonly summary: Summary
  readonly reader: SegmentReader
}

/** How far one segment has been read. */
interface Track {
  readonly segment: Segment
  offset: number
  /** A reader keeps bytes that it has read ahead, so it serves only the slot and the length that it was made for. */
  source?: { reader: SegmentReader; slot: number; writtenBytes: number }
  next?: CommitPart | undefined
}

/**
 * Finds users' commits in order, by merging the summaries of the segments that were written side by side.
 *
 * - Segment ids rise with the commits that opened them, so only a few segments are open at a time.
 * - The numbers of the cleaner's commits are missing. No other is, as long as `log.historyStart` has not passed `commit`.
 */
export class CommitCursor {
  private readonly tracks = new Set<Track>()
  /** Highest id first. Those from `nextNewId` on follow them. */
  private readonly unopened: Segment[]
  private nextNewId: number
  /** No segment that is still unopened has an earlier commit. */
  private openedThroughCommit = 0

  constructor(
    readonly log: Log,
    /** The last commit that was given. */
    public commit: number,
  ) {
    const mayHaveMore = (segment: Segment): boolean => segment.state === 'active' || this.hasMore(segment)
    this.unopened = [...log.segments.values()].filter(mayHaveMore).sort((a, b) => b.id - a.id)
    this.nextNewId = log.nextSegmentId
  }

  /** A bounded piece of work. Gives the parts of the next commit, 'end' if none follows by `lastCommit`, or 'more'. */
  step(lastCommit: number): CommitPart[] | 'end' | 'more' {
    if (this.log.historyStart.commit > this.commit) throw cleanedAway()
    let commit = Infinity
    for (const track of this.tracks) {
      if (!this.advance(track)) return 'more'
      commit = Math.min(commit, track.next?.summary.commit ?? Infinity)
    }
    if (this.openedThroughCommit <= Math.min(commit, lastCommit) && this.openNext()) return 'more'
    return commit > lastCommit ? 'end' : this.take(commit)
  }

  private hasMore({ lastChange }: Segment): boolean {
    return lastChange !== undefined && lastChange.commit > this.commit
  }

  private openNext(): boolean {
    let segment = this.unopened.pop()
    while (!segment && this.nextNewId < this.log.nextSegmentId) segment = this.log.segments.get(this.nextNewId++)
    if (segment) this.tracks.add({ segment, offset: SEGMENT_HEADER_BYTES })
    return segment !== undefined
  }

  /** Finds the track's next part, if it has one. Returns false if that takes another step. */
  private advance(track: Track): boolean {
    const { segment } = track
    if (track.next) return true
    if (!this.hasMore(segment)) {
      track.offset = segment.writtenBytes
      if (segment.state !== 'active' || !this.log.segments.has(segment.id)) this.tracks.delete(track)
      return true
    }
    const reader = this.readerOf(track)
    let skipped = 0
    for (const summary of reader.summaries(track.offset, track.source!.writtenBytes)) {
      if (track.offset === SEGMENT_HEADER_BYTES) {
        this.openedThroughCommit = Math.max(this.openedThroughCommit, summary.commit)
      }
      track.offset = summary.end
      if (summary.commit > this.commit && isUsersCommit(summary)) track.next = { segment, summary, reader }
      if (track.next || ++skipped === SKIPPED_PER_STEP) return track.next !== undefined
    }
    if (track.offset >= segment.writtenBytes) throw incomplete(segment.lastChange!.commit)
    return false
  }

  private readerOf(track: Track): SegmentReader {
    const { slot, writtenBytes } = track.segment
    if (track.source?.slot !== slot || track.offset >= track.source.writtenBytes) {
      track.source = { reader: this.log.readerFor(track.segment), slot, writtenBytes }
    }
    return track.source.reader
  }

  private take(commit: number): CommitPart[] {
    const parts: CommitPart[] = []
    for (const track of this.tracks) {
      if (track.next?.summary.commit !== commit) continue
      parts.push(track.next)
      track.next = undefined
    }
    if (parts.length !== parts[0].summary.parts) throw incomplete(commit)
    this.commit = commit
    return parts
  }
}

const incomplete = (commit: number): SegstoreError =>
  new SegstoreError('SEGSTORE_CORRUPT', `A part of commit ${commit} is missing from the log. Run "segstore check".`)
