export const KiB = 1024
export const MiB = 1024 * KiB
export const GiB = 1024 * MiB

/** The only format that is written. Each earlier one is a subset of it, and is read as it is. */
export const FORMAT_VERSION = 3

/** The unit in which a disk may tear a write. */
export const SECTOR_BYTES = 512
/** Segment sizes, and so slot positions, are multiples of this. */
export const BLOCK_BYTES = 4 * KiB

export const MIN_SEGMENT_BYTES = 64 * KiB
export const MAX_SEGMENT_BYTES = 256 * MiB
export const MAX_SHARDS = 256
export const MAX_SEGMENT_ID = 2 ** 31 - 1
export const MAX_STREAMS = 16

/** Room for a secondary index's entry, which holds two keys of a user. */
export const MAX_STORED_KEY_BYTES = 13 * KiB
export const MAX_VALUE_BYTES = 256 * MiB
/** Longer values are split into chunks. */
export const MAX_ENTRY_VALUE_BYTES = 1 * MiB
export const MAX_TABLE_ID = 0xffff

export function roundUp(bytes: number, unitBytes: number): number {
  return Math.ceil(bytes / unitBytes) * unitBytes
}
