import { SegstoreError } from '../errors.js'
import { CHECKSUM_BYTES, checksum, verifies } from './checksum.js'
import { BLOCK_BYTES, FORMAT_VERSION, KiB, MAX_SEGMENT_ID, MAX_STREAMS, roundUp } from './limits.js'
import { decodeSavedKeyspace, encodeSavedKeyspace, type SavedKeyspace } from './saved-keyspace.js'
import { laterStamp, type Stamp } from './stamp.js'
import { isStoreState, type StoreState } from './store-state.js'
import { decodeUsage, encodeUsage, MAX_ROW_BYTES, NO_SLOT, type UsageRow } from './usage.js'

export interface Checkpoint extends StoreState {
  /** The version in the frame that it was read from. Encoding always gives the newest. */
  format: number
  /** Every slot that is not clean, and every archived segment. */
  rows: UsageRow[]
  /** Absent if some dead bits were not in the log. Opening then works everything out from the summaries. */
  keyspace?: SavedKeyspace
  /** From the durable mark that follows the checkpoint in its file, if there is one. */
  durableCommit?: number | undefined
}

// The frame is the same in every format version, so that any release can name a newer one.
const MAGIC = Buffer.from('segstore')
const MAGIC_OFFSET = 4
const VERSION_OFFSET = 12
const LENGTH_OFFSET = 16
export const CHECKPOINT_FRAME_BYTES = 20

const SECTION_HEADER_BYTES = 8
const STATE_SECTION = 1
const USAGE_SECTION = 2
const KEYSPACE_SECTION = 3
/** A reader skips sections from here up, and refuses lower ones that it does not know. */
const FIRST_SKIPPABLE_SECTION = 0x8000

const MAX_STATE_BYTES = 11 * KiB
const SPARE_ROWS = 18
/** Format 2 names this feature, which later formats take for granted. */
const KNOWN_FEATURES: readonly string[] = ['dead-bits']

/** The spare rows let a store whose own disk is full start a shard on another. */
export function checkpointCapacityBytes(rows: number, spareRows = SPARE_ROWS): number {
  return roundUp(MAX_STATE_BYTES + (rows + spareRows) * MAX_ROW_BYTES, BLOCK_BYTES)
}

export const historyStartOf = ({ historyStart, commit }: StoreState): Stamp =>
  historyStart ?? { commit, epoch: 0, timeMs: 0 }

/** The newest commit of a user's that the checkpoint covers. */
export const lastChangeOf = (checkpoint: Checkpoint): Stamp =>
  checkpoint.rows.reduce((last, row) => laterStamp(last, row.lastChange), historyStartOf(checkpoint))

export function encodeCheckpoint({ rows, keyspace, ...state }: Checkpoint): Buffer {
  const bytes = Buffer.concat([
    Buffer.alloc(CHECKPOINT_FRAME_BYTES),
    ...section(STATE_SECTION, Buffer.from(JSON.stringify({ ...state, format: undefined, durableCommit: undefined }))),
    ...section(USAGE_SECTION, encodeUsage(rows)),
    ...(keyspace ? section(KEYSPACE_SECTION, encodeSavedKeyspace(keyspace)) : []),
  ])
  MAGIC.copy(bytes, MAGIC_OFFSET)
  bytes.writeUInt32LE(FORMAT_VERSION, VERSION_OFFSET)
  bytes.writeUInt32LE(bytes.length, LENGTH_OFFSET)
  bytes.writeInt32LE(checksum(bytes, CHECKSUM_BYTES, bytes.length - CHECKSUM_BYTES))
  return bytes
}

/** The length that a frame claims for its checkpoint, or 0 if the bytes are no frame. */
export function claimedCheckpointBytes(frame: Buffer): number {
  const framed = frame.length >= CHECKPOINT_FRAME_BYTES && MAGIC.equals(frame.subarray(MAGIC_OFFSET, VERSION_OFFSET))
  return framed ? frame.readUInt32LE(LENGTH_OFFSET) : 0
}

/** Undefined for a torn or damaged copy. A sound one that needs a newer segstore throws. */
export function decodeCheckpoint(bytes: Buffer): Checkpoint | undefined {
  const length = claimedCheckpointBytes(bytes)
  if (length < CHECKPOINT_FRAME_BYTES || length > bytes.length) return undefined
  if (!verifies(bytes, 0, length - CHECKSUM_BYTES, 0)) return undefined
  const format = bytes.readUInt32LE(VERSION_OFFSET)
  if (format < 1 || format > FORMAT_VERSION) throw tooNew(`format version ${format}`)

  const sections = decodeSections(bytes.subarray(CHECKPOINT_FRAME_BYTES, length))
  const state = parseState(sections?.get(STATE_SECTION))
  const usage = sections?.get(USAGE_SECTION)
  const rows = usage && decodeUsage(usage)
  if (!state || !rows?.every((row) => fitsState(row, state))) return undefined
  const saved = sections?.get(KEYSPACE_SECTION)
  const keyspace = saved && decodeSavedKeyspace(saved)
  return { ...state, format, rows, ...(keyspace && { keyspace }) }
}

function section(type: number, body: Buffer): Buffer[] {
  const header = Buffer.alloc(SECTION_HEADER_BYTES)
  header.writeUInt32LE(type)
  header.writeUInt32LE(body.length, 4)
  return [header, body]
}

function decodeSections(bytes: Buffer): Map<number, Buffer> | undefined {
  const sections = new Map<number, Buffer>()
  for (let at = 0; at < bytes.length;) {
    const start = at + SECTION_HEADER_BYTES
    if (start > bytes.length) return undefined
    const type = bytes.readUInt32LE(at)
    at = start + bytes.readUInt32LE(at + 4)
    if (at > bytes.length) return undefined
    if (type >= STATE_SECTION && type <= KEYSPACE_SECTION) sections.set(type, bytes.subarray(start, at))
    else if (type < FIRST_SKIPPABLE_SECTION) throw tooNew(`checkpoint section ${type}`)
  }
  return sections
}

function parseState(json: Buffer | undefined): StoreState | undefined {
  let parsed: Partial<StoreState> | null
  try {
    parsed = JSON.parse(String(json)) as typeof parsed
  } catch {
    return undefined
  }
  if (!Array.isArray(parsed?.requires)) return undefined
  const unknown = parsed.requires.filter((feature) => !KNOWN_FEATURES.includes(feature))
  if (unknown.length > 0) throw tooNew(`the features ${JSON.stringify(unknown)}`)
  return isStoreState(parsed) ? parsed : undefined
}

function fitsState(row: UsageRow, { geometry, nextSegmentId }: StoreState): boolean {
  return (
    row.id < nextSegmentId &&
    row.shard < geometry.shardStarts.length &&
    row.slot <= MAX_SEGMENT_ID &&
    (row.slot === NO_SLOT) === (row.state === 'archived') &&
    row.stream < MAX_STREAMS &&
    row.writtenBytes <= geometry.segmentBytes
  )
}

function tooNew(what: string): SegstoreError {
  const message = `This store uses ${what}, and this segstore knows only formats up to ${FORMAT_VERSION}. Upgrade segstore.`
  return new SegstoreError('SEGSTORE_VERSION', message)
}
