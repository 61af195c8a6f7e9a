import { KiB } from '../../format/limits.js'
import {
  bytesBesideShards,
  HEAD_SLOTS,
  capForSlots,
  localCapBytes,
  type Overheads,
  RESERVE_SLOTS,
} from '../../log/space.js'
import { type Keyspace, MOST_UNCOVERED_ENTRIES } from '../keyspace/keyspace.js'

/** Of a record in a run, beyond its key. */
const RECORD_BYTES = 14
/** Runs hold dead records too, and a merge needs room for a few files. */
const ROOMY_FACTOR = 1.5
const SPARE_BYTES = 256 * KiB
/** The index takes more than it must only while the live data fills less of the slots than this. */
const EASY_FILL = 0.8
const FULL_FILL = 0.95

/** What the index will take on disk once it has been merged, if it has runs. */
export const neededIndexBytes = ({ index, records, keyBytes }: Keyspace): number =>
  Math.min(index.files.diskBytes, keyBytes + records * RECORD_BYTES)

/** How much room the index and the dead bits are given. It grows with the data, so it is there when they need it. */
export class KeyspaceOverheads implements Overheads {
  /** A store that was filled without room for an index, as by release 1, is not made to find it. */
  private readonly forgivenBytes: number

  constructor(private readonly keyspace: Keyspace) {
    this.forgivenBytes = Math.max(0, this.leastBytes - this.leftBytesAt(FULL_FILL))
  }

  get indexBytes(): number {
    const { leastBytes } = this
    const easyBytes = Math.min(
      ROOMY_FACTOR * leastBytes + Math.min(leastBytes, SPARE_BYTES),
      this.leftBytesAt(EASY_FILL),
    )
    // The shards must not grow into the index's reserve, but need not shrink to make it.
    const { diskBytes, reserveBytes } = this.keyspace.index.files
    const heldBytes = leastBytes && Math.min(diskBytes + reserveBytes, bytesBesideShards(this.keyspace.log))
    return Math.max(diskBytes, heldBytes, leastBytes - this.forgivenBytes, leastBytes && easyBytes)
  }

  get bitsSlots(): number {
    const { log, records } = this.keyspace
    const slots = (ROOMY_FACTOR * records) / 8 / log.geometry.segmentBytes
    return slots < 1 ? 0 : Math.floor(slots * Math.max(...log.shards.map((shard) => log.shareOf(shard))))
  }

  /** Just above the size of a small store it rises from nothing, so that the cap does not fall all at once. */
  private get leastBytes(): number {
    const { records, keyBytes } = this.keyspace
    const share = Math.min(1, Math.max(0, records / MOST_UNCOVERED_ENTRIES - 1))
    return share * (keyBytes + records * RECORD_BYTES)
  }

  /** What the cap leaves if the live data fills this share of its slots. */
  private leftBytesAt(fill: number): number {
    const { log } = this.keyspace
    const liveSlots = log.liveBytes / log.geometry.segmentBytes / fill
    return Math.max(
      0,
      localCapBytes(log) - capForSlots(liveSlots + log.shards.length * (RESERVE_SLOTS + HEAD_SLOTS), log.geometry),
    )
  }
}
