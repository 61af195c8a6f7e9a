// A summary vouches only for the commits before it, so nothing in the log says that the last ones were synced, or that
// a file has lost its end. The durable mark does. It lies in the sector after a checkpoint, and verifies only beside
// that checkpoint.
import { ByteReader, ByteWriter, readInt32 } from './bytes.js'
import { CHECKSUM_BYTES, checksum, verifies } from './checksum.js'
import { roundUp, SECTOR_BYTES } from './limits.js'
import type { ExpiryStep } from './store-state.js'

export interface DurableMark {
  /** This commit and every earlier one were synced before the mark was written. */
  durableCommit: number
  /** In place of the checkpoint's. */
  expirySteps: ExpiryStep[]
}

export const MARK_BYTES = SECTOR_BYTES
const CHECKED_BYTES = MARK_BYTES - CHECKSUM_BYTES

export const markOffset = (checkpointBytes: number): number => roundUp(checkpointBytes, SECTOR_BYTES)

/** The room that a checkpoint of this length needs, with its mark. */
export const bytesWithMark = (checkpointBytes: number): number => markOffset(checkpointBytes) + MARK_BYTES

/** `checkpoint` is the encoded one that the mark follows. */
export function encodeMark({ durableCommit, expirySteps }: DurableMark, checkpoint: Buffer): Buffer {
  const fields = new ByteWriter().varints(durableCommit)
  fields.list(expirySteps, ({ timeMs, clock }) => fields.varints(timeMs, clock))
  const bytes = Buffer.alloc(MARK_BYTES)
  bytes.set(fields.finish(), CHECKSUM_BYTES)
  bytes.writeInt32LE(checksum(bytes, CHECKSUM_BYTES, CHECKED_BYTES) ^ readInt32(checkpoint, 0))
  return bytes
}

/** Undefined if the bytes are torn, or are no mark of this checkpoint. */
export function decodeMark(bytes: Buffer, checkpoint: Buffer): DurableMark | undefined {
  if (bytes.length < MARK_BYTES || !verifies(bytes, 0, CHECKED_BYTES, readInt32(checkpoint, 0))) return undefined
  const fields = new ByteReader(bytes, CHECKSUM_BYTES, MARK_BYTES)
  const durableCommit = fields.varint()
  const expirySteps = fields.list(() => ({ timeMs: fields.varint(), clock: fields.varint() }))
  return fields.failed || expirySteps.length === 0 ? undefined : { durableCommit, expirySteps }
}
