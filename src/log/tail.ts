import { SegstoreError } from '../errors.js'
import { SECTOR_BYTES } from '../format/limits.js'
import { SEGMENT_HEADER_BYTES } from '../format/segment-header.js'
import { DamageError, type SegmentReader } from '../format/segment-reader.js'
import { stampOf } from '../format/stamp.js'
import { isUsersCommit, type Summary } from '../format/summary.js'
import type { Log } from './log.js'
import { Segment } from './segment.js'

export interface TailPart {
  segment: Segment
  summary: Summary
}

/** What the shards hold beyond `log.lastCommit`. */
export interface Tail {
  /** The whole commits that follow it without a gap. */
  commits: TailPart[][]
  /** Parts of commits beyond the first gap. */
  dropped: TailPart[]
  /** Every segment that could have been written to, whether or not the log knows it yet. */
  segments: Segment[]
  /** The highest commit that any summary, or the checkpoint's mark, says was durable. */
  durableMark: number
  /** Set if the gap lies at or below the mark, and so is no tear. */
  damage: SegstoreError | undefined
}

type Place = DamageError['place']

const MOST_PLACES_NAMED = 4
const NOTHING_RECOVERED = { commit: 0, nextSegmentId: 0 }

/**
 * Commits are taken in order, by this table:
 *
 * | parts found | at or below the durable mark | above it                          |
 * | ----------- | ---------------------------- | --------------------------------- |
 * | all         | keep                         | keep if its values verify, or end |
 * | not all     | damage                       | end: a torn tail                  |
 *
 * `pastDamage` also looks for marks beyond where each chain of summaries breaks, as only they can tell rot from a tear.
 * What an earlier epoch wrote counts only as far as the checkpoint says that it was `recovered`.
 */
export function readTail(log: Log, pastDamage: boolean, recovered = NOTHING_RECOVERED): Tail {
  const durableMark = Math.max(log.durableCommit, recovered.commit)
  const tail: Tail = { commits: [], dropped: [], segments: [], durableMark, damage: undefined }
  const partsByCommit = new Map<number, TailPart[]>()
  let firstBreak: Place | undefined
  const ends: Place[] = []

  const lookPast = (reader: SegmentReader, offset: number): void => {
    for (const summary of summariesBeyond(reader, offset)) {
      if (summary.epoch !== log.epoch || summary.commit <= log.lastCommit) continue
      tail.durableMark = Math.max(tail.durableMark, summary.durableCommit)
      firstBreak ??= { shard: reader.source.shard, segment: summary.segmentId, offset }
    }
  }
  const counts = (epoch: number, wasRecovered: boolean): boolean => {
    if (epoch > log.epoch) tail.damage ??= staleCheckpoint()
    return epoch === log.epoch || (epoch < log.epoch && wasRecovered)
  }

  for (const shard of log.shards) {
    tail.segments.push(...shard.heads.filter((head) => head !== undefined))
    for (let slot = 0; slot < shard.slots.length; slot++) {
      // A retired slot may have been put back in use since the checkpoint, or cut off and grown again.
      if (shard.slots[slot]?.id) continue
      const reader = log.readerFor({ shard: shard.index, slot })
      const header = reader.header()
      if (header && header.id >= log.nextSegmentId && counts(header.epoch, header.id < recovered.nextSegmentId)) {
        tail.segments.push(Segment.opened(header.id, shard.index, slot, header.stream))
      } else if (!header && pastDamage) lookPast(reader, 0)
    }
  }
  for (const segment of tail.segments) {
    const reader = log.readerFor(segment)
    let end = Math.max(segment.writtenBytes, SEGMENT_HEADER_BYTES)
    for (const summary of reader.chain(end)) {
      if (!counts(summary.epoch, summary.commit <= recovered.commit)) break
      tail.durableMark = Math.max(tail.durableMark, summary.durableCommit)
      const parts = partsByCommit.get(summary.commit) ?? []
      parts.push({ segment, summary: { ...summary, bytes: Buffer.from(summary.bytes) } })
      partsByCommit.set(summary.commit, parts)
      end = summary.end
    }
    if (pastDamage) lookPast(reader, end)
    ends.push({ shard: segment.shard, segment: segment.id, offset: end })
  }

  const valuesVerify = ({ segment, summary }: TailPart): boolean => log.readerFor(segment).valuesVerify(summary)
  for (let commit = log.lastCommit + 1; ; commit++) {
    const parts = partsByCommit.get(commit) ?? []
    const whole = parts.length === parts[0]?.summary.parts
    const durable = commit <= tail.durableMark
    if (durable && !whole) tail.damage ??= missingCommit(commit, firstBreak, ends)
    if (!whole || (!durable && !parts.every(valuesVerify))) break
    tail.commits.push(parts.sort((a, b) => a.segment.id - b.segment.id))
    partsByCommit.delete(commit)
  }
  tail.dropped = [...partsByCommit.values()].flat()
  return tail
}

/**
 * The commits up to one that a live owner has announced, from the heads that the log knows, the busiest first. It
 * stops as soon as it has them all. The last may still be in the writing, and is left out unless it verifies.
 */
export function readAnnounced(log: Log, announcedCommit: number): TailPart[][] {
  const heads = log.shards.flatMap((shard) => shard.heads.filter((head) => head !== undefined))
  const commits: TailPart[][] = []
  let missing = announcedCommit - log.lastCommit
  for (const segment of heads.sort((a, b) => b.lastCommit - a.lastCommit)) {
    if (missing === 0) break
    const reader = log.readerFor(segment)
    for (const summary of reader.chain(segment.writtenBytes)) {
      const { epoch, commit } = summary
      if (epoch !== log.epoch || commit > announcedCommit) break
      if (commit === announcedCommit && !reader.valuesVerify(summary)) break
      if ((commits[commit - log.lastCommit - 1] ??= []).push({ segment, summary }) === summary.parts) missing--
      if (commit === announcedCommit) break
    }
  }
  const gap = commits.findIndex((parts: TailPart[] | undefined) => !parts || parts.length < parts[0].summary.parts)
  return gap < 0 ? commits : commits.slice(0, gap)
}

/** Makes a commit of the tail part of the log. Its entries are for the caller to index. */
export function admitCommit(log: Log, parts: readonly TailPart[]): void {
  for (const { segment, summary } of parts) {
    if (!log.segments.has(segment.id)) log.add(segment)
    log.counters.diskBytesWritten += summary.end - summary.offset
    segment.extend(summary.end, summary)
    if (isUsersCommit(summary)) log.lastChange = segment.lastChange = stampOf(summary)
    log.lastCommit = summary.commit
    log.clock = Math.max(log.clock, summary.clock)
  }
}

/** The first write after a sync starts on a sector, so a search by sectors finds a chain that leads to later marks. */
function* summariesBeyond(reader: SegmentReader, offset: number): Generator<Summary> {
  let summary = reader.search(offset + 1, reader.source.segmentBytes, SECTOR_BYTES)
  while (summary) {
    yield summary
    summary = reader.next(summary.end) ?? reader.search(summary.end, reader.source.segmentBytes, SECTOR_BYTES)
  }
}

/** With no sound summary beyond the damage, it lies at one of the `ends` of the heads, or in a slot that seems clean. */
function missingCommit(commit: number, place: Place | undefined, ends: Place[]): SegstoreError {
  if (place) return new DamageError(`Commit ${commit}, which was durable,`, place)
  const named = ends.map(({ shard, segment, offset }) => `shard ${shard}, segment ${segment}, offset ${offset}`)
  const where = named.length > 0 && named.length <= MOST_PLACES_NAMED ? ` (the log ends at ${named.join('; ')})` : ''
  const problem = `Commit ${commit} was durable, but the summary of a part of it is missing or damaged${where}.`
  return new SegstoreError('SEGSTORE_CORRUPT', `${problem} Salvage the rest with "segstore repair DIR --to NEW".`)
}

function staleCheckpoint(): SegstoreError {
  const problem = 'The shards are newer than both checkpoints, as when files are restored from different backups.'
  return new SegstoreError('SEGSTORE_CORRUPT', `${problem} Rebuild the store with "segstore repair DIR --to NEW".`)
}
