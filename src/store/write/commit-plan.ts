import { copyBytes, writeInt32 } from '../../format/bytes.js'
import { mix, placeMask } from '../../format/checksum.js'
import { encodeEntry, Entry, headerBytesOf } from '../../format/entry.js'
import { MAX_STREAMS, roundUp, SECTOR_BYTES } from '../../format/limits.js'
import { SEGMENT_HEADER_BYTES } from '../../format/segment-header.js'
import { encodeSummaryHeader, MAX_SUMMARY_HEADER_BYTES, sealSummary, type SummaryHeader } from '../../format/summary.js'
import type { Log } from '../../log/log.js'
import type { Segment } from '../../log/segment.js'
import type { Shard } from '../../log/shard.js'
import { type Draft, NO_ENTRY } from './draft.js'

/** One partial segment of a commit that is not written yet. Its entries are a list through the draft. */
export interface Part {
  readonly shard: Shard
  readonly stream: number
  /** Undefined if the part opens a new segment. */
  readonly head: Segment | undefined
  readonly offset: number
  first: number
  last: number
  lastVersion: number
  count: number
  entriesBytes: number
  bodiesBytes: number
}

const entry = new Entry()

/** Shares a draft's entries out among the heads of their shards and streams. Changes nothing but the draft's lists. */
export function planCommit(log: Log, syncedCommit: number, draft: Draft, from: number, to: number): Part[] {
  const { segmentBytes } = log.geometry
  const parts: Part[] = []
  const filling: (Part | undefined)[] = []
  for (let i = from; i < to; i++) {
    draft.load(i, entry)
    const shard = log.shards[log.shardOfHash(draft.hash(i))]
    const stream = draft.stream(i)
    let part =
      filling[shard.index * MAX_STREAMS + stream] ?? newPart(log, shard, stream, shard.heads[stream], syncedCommit)
    let summaryBytes = headerBytesOf(entry, part.lastVersion) + entry.keyBytes
    if (part.offset + plannedBytes(part) + summaryBytes + entry.bodyBytes > segmentBytes) {
      part = newPart(log, shard, stream, undefined, syncedCommit)
      summaryBytes = headerBytesOf(entry, part.lastVersion) + entry.keyBytes
    }
    if (part.count++ === 0) {
      parts.push((filling[shard.index * MAX_STREAMS + stream] = part))
      part.first = i
    } else draft.setNextInPart(part.last, i)
    draft.setNextInPart(i, NO_ENTRY)
    part.last = i
    part.lastVersion = entry.version
    part.entriesBytes += summaryBytes
    part.bodiesBytes += entry.bodyBytes
  }
  return parts
}

/** No less than the part will take. */
export const plannedBytes = (part: Part): number => MAX_SUMMARY_HEADER_BYTES + part.entriesBytes + part.bodiesBytes

/** Encodes a part at `start` in `into`, notes each entry's address in the draft, and returns where the part ends. */
export function encodePart(
  part: Part,
  header: SummaryHeader,
  salt: number,
  draft: Draft,
  into: Buffer,
  start: number,
): number {
  const toOffset = part.offset - start
  let entryAt = encodeSummaryHeader(header, into, start)
  let bodyAt = entryAt + part.entriesBytes
  let digest = 0
  // Bodies that lie side by side in the draft are copied as one run.
  let runStart = 0
  let runBytes = 0
  for (let i = part.first, version = header.clock; i !== NO_ENTRY; i = draft.nextInPart(i)) {
    draft.load(i, entry)
    const offset = (entry.isTombstone ? entryAt : bodyAt) + toOffset
    const entryEnd = encodeEntry(entry, version, into, entryAt)
    draft.setWritten(i, header.segmentId, offset, entryEnd - entryAt - entry.keyBytes)
    entryAt = entryEnd
    version = entry.version
    if (entry.isTombstone) continue

    const check = draft.crc(i) ^ placeMask(salt, header.segmentId, offset)
    writeInt32(draft.bodies, draft.bodyAt(i), check)
    digest = mix(digest, check)
    if (draft.bodyAt(i) !== runStart + runBytes) {
      copyBytes(draft.bodies, runStart, runBytes, into, bodyAt - runBytes)
      runStart = draft.bodyAt(i)
      runBytes = 0
    }
    runBytes += entry.bodyBytes
    bodyAt += entry.bodyBytes
  }
  copyBytes(draft.bodies, runStart, runBytes, into, bodyAt - runBytes)
  sealSummary(into, start, entryAt, digest, placeMask(salt, header.segmentId, part.offset))
  return bodyAt
}

function newPart(log: Log, shard: Shard, stream: number, head: Segment | undefined, syncedCommit: number): Part {
  let offset = head ? head.writtenBytes : SEGMENT_HEADER_BYTES
  // A torn write must not take a synced commit with it.
  if (head && head.lastCommit <= syncedCommit) offset = roundUp(offset, SECTOR_BYTES)
  return {
    shard,
    stream,
    head,
    offset,
    first: NO_ENTRY,
    last: NO_ENTRY,
    lastVersion: log.clock,
    count: 0,
    entriesBytes: 0,
    bodiesBytes: 0,
  }
}
