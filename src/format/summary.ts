import { SegstoreError } from '../errors.js'
import { ByteReader, readInt32, writeInt32, writeVarint } from './bytes.js'
import { CHECKSUM_BYTES, checksum, mix, placeMask, verifies } from './checksum.js'
import { decodeEntry, Entry, KNOWN_FLAGS } from './entry.js'
import { BITS_TABLE_ID } from './tables.js'

const ENTRIES_TYPE = 0xe1
const FIRST_TYPE = 0xe0
/** A reader skips the contents of types from here up, and refuses lower ones that it does not know. */
const FIRST_SKIPPABLE_TYPE = 0xf0

export const TYPE_OFFSET = 4
const DIGEST_OFFSET = 5
const FIELDS_OFFSET = 9
export const MAX_SUMMARY_HEADER_BYTES = 72

export interface SummaryHeader {
  segmentId: number
  epoch: number
  /** Bytes between the previous partial segment and this one. A reader thus notices one that is missing. */
  paddingBytes: number
  commit: number
  /** The highest commit known to be durable when this one was written. */
  durableCommit: number
  /** Partial segments in this commit, over all shards and heads. */
  parts: number
  /** 0 for a user's commit; for the cleaner's, the most times that its data has been moved. */
  moves: number
  timeMs: number
  /** The store's clock: no version written so far is higher. */
  clock: number
  entriesBytes: number
  bodiesBytes: number
}

/** The summary of a partial segment. Offsets count from the start of the segment. */
export interface Summary extends SummaryHeader {
  type: number
  offset: number
  headerBytes: number
  /** Where the partial segment ends. */
  end: number
  /** Mixes the values' checksums, so that an older value at the same place cannot stand in for a lost one. */
  valuesDigest: number
  /** Header and entries. */
  bytes: Buffer
}

export const isSummaryType = (byte: number): boolean => byte >= FIRST_TYPE

/** Writes all but the checksums, and returns where the entries go. */
export function encodeSummaryHeader(header: SummaryHeader, into: Uint8Array, start: number): number {
  into[start + TYPE_OFFSET] = ENTRIES_TYPE
  let at = writeVarint(into, start + FIELDS_OFFSET, header.segmentId)
  at = writeVarint(into, at, header.epoch)
  at = writeVarint(into, at, header.paddingBytes)
  at = writeVarint(into, at, header.commit)
  at = writeVarint(into, at, header.commit - header.durableCommit)
  at = writeVarint(into, at, header.parts)
  at = writeVarint(into, at, header.moves)
  at = writeVarint(into, at, header.timeMs)
  at = writeVarint(into, at, header.clock)
  at = writeVarint(into, at, header.entriesBytes)
  return writeVarint(into, at, header.bodiesBytes)
}

export function sealSummary(bytes: Uint8Array, start: number, end: number, valuesDigest: number, mask: number): void {
  writeInt32(bytes, start + DIGEST_OFFSET, valuesDigest)
  writeInt32(bytes, start, checksum(bytes, start + CHECKSUM_BYTES, end - start - CHECKSUM_BYTES) ^ mask)
}

/** Parses the header that `bytes` start with. Nothing in it can be trusted until `summaryVerifies`. */
export function decodeSummaryHeader(bytes: Buffer, offset: number): Summary | undefined {
  if (bytes.length < FIELDS_OFFSET || !isSummaryType(bytes[TYPE_OFFSET])) return undefined
  const reader = new ByteReader(bytes, FIELDS_OFFSET, bytes.length)
  const summary: Summary = {
    type: bytes[TYPE_OFFSET],
    valuesDigest: readInt32(bytes, DIGEST_OFFSET),
    segmentId: reader.varint(),
    epoch: reader.varint(),
    paddingBytes: reader.varint(),
    commit: reader.varint(),
    durableCommit: -reader.varint(),
    parts: reader.varint(),
    moves: reader.varint(),
    timeMs: reader.varint(),
    clock: reader.varint(),
    entriesBytes: reader.varint(),
    bodiesBytes: reader.varint(),
    headerBytes: reader.at,
    offset,
    end: 0,
    bytes,
  }
  summary.durableCommit += summary.commit
  summary.end = bodiesOffset(summary) + summary.bodiesBytes
  return reader.failed ? undefined : summary
}

export function bodiesOffset(summary: Summary): number {
  return summary.offset + summary.headerBytes + summary.entriesBytes
}

export function summaryVerifies(summary: Summary, salt: number): boolean {
  const length = summary.headerBytes + summary.entriesBytes
  const mask = placeMask(salt, summary.segmentId, summary.offset)
  return summary.bytes.length >= length && verifies(summary.bytes, 0, length - CHECKSUM_BYTES, mask)
}

/** Visits a verified summary's entries. Given `reused`, it fills that in each time and allocates nothing. */
export function forEachEntry(summary: Summary, visit: (entry: Entry) => void, reused?: Entry): void {
  if (summary.type >= FIRST_SKIPPABLE_TYPE) return
  if (summary.type !== ENTRIES_TYPE) throw tooNew(summary, `record type 0x${summary.type.toString(16)}`)
  const reader = new ByteReader(summary.bytes, summary.headerBytes, summary.headerBytes + summary.entriesBytes)
  let bodyOffset = bodiesOffset(summary) | 0
  for (let version = summary.clock; reader.at < reader.end;) {
    const entry = reused ?? new Entry()
    const entryOffset = summary.offset + reader.at
    const decoded = decodeEntry(reader, version, entry)
    if (entry.flags & ~KNOWN_FLAGS) throw tooNew(summary, `entry flag 0x${(entry.flags & ~KNOWN_FLAGS).toString(16)}`)
    if (!decoded || bodyOffset + entry.bodyBytes > summary.end) {
      const place = `segment ${summary.segmentId}, offset ${entryOffset}`
      throw new SegstoreError('SEGSTORE_CORRUPT', `An entry is malformed at ${place}. Run "segstore repair".`)
    }
    entry.segment = summary.segmentId | 0
    entry.offset = entry.isTombstone ? entryOffset | 0 : bodyOffset
    bodyOffset += entry.bodyBytes
    version = entry.version
    visit(entry)
  }
}

/** Whether it belongs to a commit of a user's, and not to a move or to saved dead bits. An entry's second field is its table. */
export const isUsersCommit = ({ type, moves, bytes, headerBytes }: Summary): boolean =>
  type === ENTRIES_TYPE && moves === 0 && bytes[headerBytes + 1] !== BITS_TABLE_ID

export function entriesOf(summaries: Iterable<Summary>): Entry[] {
  const entries: Entry[] = []
  for (const summary of summaries) forEachEntry(summary, (entry) => entries.push(entry))
  return entries
}

/** `bodies` are the bytes from `bodiesOffset` to the end of the partial segment. */
export function valuesVerify(summary: Summary, bodies: Uint8Array, salt: number): boolean {
  let sound = bodies.length === summary.bodiesBytes
  let digest = 0
  const verify = (entry: Entry): void => {
    if (!sound || entry.isTombstone) return
    const at = entry.offset - bodiesOffset(summary)
    sound = verifies(bodies, at, entry.valueBytes, placeMask(salt, entry.segment, entry.offset))
    digest = mix(digest, readInt32(bodies, at))
  }
  forEachEntry(summary, verify, new Entry())
  return sound && (summary.type !== ENTRIES_TYPE || digest === summary.valuesDigest)
}

function tooNew(summary: Summary, feature: string): SegstoreError {
  const message = `Segment ${summary.segmentId} uses ${feature}, which this segstore does not know. Upgrade segstore.`
  return new SegstoreError('SEGSTORE_VERSION', message)
}
