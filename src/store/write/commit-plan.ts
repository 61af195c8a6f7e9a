import { copyBytes, writeInt32 } from '../../format/bytes.js'
import { CHECKSUM_BYTES, mix, placeMask } from '../../format/checksum.js'
import { encodeEntry, headerBytesOf } from '../../format/entry.js'
import { MAX_STREAMS, roundUp, SECTOR_BYTES } from '../../format/limits.js'
import { SEGMENT_HEADER_BYTES } from '../../format/segment-header.js'
import { encodeSummaryHeader, MAX_SUMMARY_HEADER_BYTES, sealSummary, type SummaryHeader } from '../../format/summary.js'
import type { Log } from '../../log/log.js'
import type { Segment } from '../../log/segment.js'
import type { Shard } from '../../log/shard.js'
import { ANY_SHARD, type Draft, type DraftEntry } from './draft.js'

/** One partial segment of a commit that is not written yet. Its entries are a list through the draft. */
export interface Part {
  readonly shard: Shard
  readonly stream: number
  /** Undefined if the part opens a new segment. */
  readonly head: Segment | undefined
  readonly offset: number
  first: DraftEntry | undefined
  last: DraftEntry | undefined
  entriesBytes: number
  bodiesBytes: number
}

/**
 * Shares a draft's entries out among the heads of their shards and streams. Changes nothing but the draft's lists.
 * If `isPacked`, room is short: streams are ignored, and each shard's entries go to the head that has the most.
 */
export function planCommit(log: Log, syncedCommit: number, draft: Draft, isPacked: boolean): Part[] {
  const { segmentBytes } = log.geometry
  const packedStreams = isPacked ? log.shards.map((shard) => roomiestHead(shard)?.stream ?? 0) : undefined
  const parts: Part[] = []
  const filling: (Part | undefined)[] = []
  for (let i = 0; i < draft.count; i++) {
    const entry = draft.entries[i]
    const shard = log.shards[entry.shard === ANY_SHARD ? log.shardOfHash(entry.hash) : entry.shard]
    const stream = packedStreams ? packedStreams[shard.index] : entry.stream
    let part = filling[shard.index * MAX_STREAMS + stream] ?? newPart(shard, stream, shard.heads[stream], syncedCommit)
    let summaryBytes = headerBytesOf(entry, part.last?.version ?? draft.clock) + entry.keyBytes
    if (part.offset + plannedBytes(part) + summaryBytes + entry.bodyBytes > segmentBytes) {
      part = newPart(shard, stream, undefined, syncedCommit)
      summaryBytes = headerBytesOf(entry, draft.clock) + entry.keyBytes
    }
    if (part.last) part.last.nextInPart = entry
    else {
      parts.push((filling[shard.index * MAX_STREAMS + stream] = part))
      part.first = entry
    }
    entry.nextInPart = undefined
    part.last = entry
    part.entriesBytes += summaryBytes
    part.bodiesBytes += entry.bodyBytes
  }
  return parts
}

/** No less than the part will take. */
export const plannedBytes = (part: Part): number => MAX_SUMMARY_HEADER_BYTES + part.entriesBytes + part.bodiesBytes

/** Encodes a part at `start` in `into`, gives each entry its address in the segment, and returns where the part ends. */
export function encodePart(
  part: Part,
  segment: Segment,
  header: SummaryHeader,
  salt: number,
  into: Buffer,
  start: number,
): number {
  const toOffset = part.offset - start
  let entryAt = encodeSummaryHeader(header, into, start)
  let bodyAt = entryAt + part.entriesBytes
  let digest = 0
  for (let entry = part.first, version = header.clock; entry; entry = entry.nextInPart) {
    const entryEnd = encodeEntry(entry, version, into, entryAt)
    entry.segment = segment.id
    entry.ordinal = segment.entries++
    entry.offset = (entry.isTombstone ? entryAt : bodyAt) + toOffset
    entry.headerBytes = entryEnd - entryAt - entry.keyBytes
    entryAt = entryEnd
    version = entry.version
    if (entry.isTombstone) continue

    const check = entry.crc ^ placeMask(salt, segment.id, entry.offset)
    writeInt32(into, bodyAt, check)
    copyBytes(entry.valueSource, entry.valueStart, entry.valueBytes, into, bodyAt + CHECKSUM_BYTES)
    digest = mix(digest, check)
    bodyAt += entry.bodyBytes
  }
  sealSummary(into, start, entryAt, digest, placeMask(salt, segment.id, part.offset))
  return bodyAt
}

export function roomiestHead(shard: Shard): Segment | undefined {
  let roomiest: Segment | undefined
  for (const head of shard.heads) if (head && head.writtenBytes < (roomiest?.writtenBytes ?? Infinity)) roomiest = head
  return roomiest
}

function newPart(shard: Shard, stream: number, head: Segment | undefined, syncedCommit: number): Part {
  let offset = head ? head.writtenBytes : SEGMENT_HEADER_BYTES
  // A torn write must not take a synced commit with it.
  if (head && head.lastCommit <= syncedCommit) offset = roundUp(offset, SECTOR_BYTES)
  return { shard, stream, head, offset, first: undefined, last: undefined, entriesBytes: 0, bodiesBytes: 0 }
}
