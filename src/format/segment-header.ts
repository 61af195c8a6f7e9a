import { CHECKSUM_BYTES, checksum, verifies } from './checksum.js'
import { FORMAT_VERSION, MAX_SEGMENT_BYTES, MAX_STREAMS, MIN_SEGMENT_BYTES } from './limits.js'

export const SEGMENT_HEADER_BYTES = 32
/** The id in a header that stamps its slot as freed. */
export const FREED = 0

const MAGIC = 0x47455353 // "SSEG"

/** Starts every slot that has been used. It repeats what a repair needs when both checkpoints are gone. */
export interface SegmentHeader {
  /** The store's, when the segment was opened. */
  format: number
  id: number
  epoch: number
  shard: number
  stream: number
  segmentBytes: number
  salt: number
}

export function encodeSegmentHeader(
  header: Omit<SegmentHeader, 'format'>,
  into: Buffer = Buffer.alloc(SEGMENT_HEADER_BYTES),
): Buffer {
  into.writeUInt32LE(MAGIC, 4)
  into.writeUInt16LE(FORMAT_VERSION, 8)
  into.writeUInt16LE(header.shard, 10)
  into.writeUInt32LE(header.id, 12)
  into.writeUInt32LE(header.epoch, 16)
  into.writeUInt32LE(header.segmentBytes, 20)
  into.writeInt32LE(header.salt, 24)
  into.writeUInt32LE(header.stream, 28)
  into.writeInt32LE(checksum(into, CHECKSUM_BYTES, SEGMENT_HEADER_BYTES - CHECKSUM_BYTES), 0)
  return into
}

export function decodeSegmentHeader(bytes: Buffer): SegmentHeader | undefined {
  if (bytes.length < SEGMENT_HEADER_BYTES || bytes.readUInt32LE(4) !== MAGIC) return undefined
  if (!verifies(bytes, 0, SEGMENT_HEADER_BYTES - CHECKSUM_BYTES, 0)) return undefined
  const header = {
    format: bytes.readUInt16LE(8),
    shard: bytes.readUInt16LE(10),
    id: bytes.readUInt32LE(12),
    epoch: bytes.readUInt32LE(16),
    segmentBytes: bytes.readUInt32LE(20),
    salt: bytes.readInt32LE(24),
    stream: bytes.readUInt32LE(28),
  }
  const sized = header.segmentBytes >= MIN_SEGMENT_BYTES && header.segmentBytes <= MAX_SEGMENT_BYTES
  return header.format >= 1 && header.format <= FORMAT_VERSION && sized && header.stream < MAX_STREAMS
    ? header
    : undefined
}
