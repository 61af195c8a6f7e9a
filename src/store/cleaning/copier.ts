import { subjectOf } from '../../format/bits.js'
import { readInt32 } from '../../format/bytes.js'
import { CHECKSUM_BYTES, checksum, placeMask } from '../../format/checksum.js'
import { Entry, TOMBSTONE } from '../../format/entry.js'
import { KiB, MiB } from '../../format/limits.js'
import { BITS_TABLE_ID, CATALOG_TABLE_ID } from '../../format/tables.js'
import { NO_SLOT } from '../../format/usage.js'
import { Key } from '../../keys/key.js'
import type { Log } from '../../log/log.js'
import type { Keyspace } from '../keyspace/keyspace.js'
import type { Values } from '../read/values.js'
import type { Draft } from '../write/draft.js'
import { type Placement, SURVIVORS } from '../write/placement.js'

/** One commit of moves is at most this large, which bounds how long it holds the event loop. */
export const COMMIT_BYTES = 1 * MiB
/** Values this close together are read with one call. */
const SHORT_GAP_BYTES = 4 * KiB

/**
 * Reads live entries, verifies them, and drafts their copies.
 *
 * A value that fails its checksum stays where it is. The check is on the very bytes that are copied: recovery would take
 * a damaged copy for a torn write, and drop every later commit.
 */
export class Copier {
  private readonly log: Log
  private readonly key: Key
  private readonly found = new Entry()
  private buffer: Buffer = Buffer.alloc(0)

  constructor(
    private readonly keyspace: Keyspace,
    private readonly values: Pick<Values, 'readRange'>,
    private readonly placement: Placement,
  ) {
    this.log = keyspace.log
    this.key = new Key(this.log.geometry.hashSeed)
  }

  draftCopies(draft: Draft, entries: Entry[], together: boolean): void {
    const { key, found, keyspace, log } = this
    const places = this.readBodies(entries)
    this.placement.measure()
    for (let i = 0; i < entries.length; i++) {
      const original = entries[i]
      const isTombstone = this.movesAsTombstone(original)
      const crc = isTombstone ? 0 : this.verifiedCrc(original, places[i])
      if (crc === undefined) continue
      key.setFrom(original)
      const flags = isTombstone ? TOMBSTONE : original.flags
      const copy = draft.add(key, original.keySource, original.keyStart, flags, original.version)
      copy.original = original
      if (isTombstone) continue
      copy.expiresAtMs = original.expiresAtMs
      copy.setValue(this.buffer, places[i] + CHECKSUM_BYTES, original.valueBytes, crc)
      if (original.table === BITS_TABLE_ID) copy.shard = log.segments.get(subjectOf(original))!.shard
    }
    draft.visitPrefetched(keyspace.index, (copy) => {
      if (!copy.isTombstone && keyspace.index.getStaged(key.setFrom(copy, copy.hash), found)) copy.heat = found.heat
      copy.stream = together ? SURVIVORS : this.placement.streamOfMove(copy)
    })
  }

  /** Whether the entry can be copied without waiting: whoever cleans an archived segment downloads it first. */
  isAtHand(entry: Entry): boolean {
    const { slot, downloaded } = this.log.segments.get(entry.segment)!
    return slot !== NO_SLOT || downloaded !== undefined || this.movesAsTombstone(entry)
  }

  release(): void {
    this.buffer = Buffer.alloc(0)
  }

  /** An expired value moves as the tombstone that it acts as. */
  private movesAsTombstone({ segment, offset }: Entry): boolean {
    return this.keyspace.liveness.isTombstone(this.log.segments.get(segment)!, offset)
  }

  /** Gives where in the buffer each body lies, or -1 if it has none or the file ends before it. */
  private readBodies(entries: Entry[]): number[] {
    const places: number[] = []
    const neededBytes = entries.reduce((sum, { bodyBytes }) => sum + bodyBytes, 0)
    if (this.buffer.length < neededBytes + COMMIT_BYTES)
      this.buffer = Buffer.allocUnsafeSlow(Math.max(2 * COMMIT_BYTES, neededBytes) + COMMIT_BYTES)
    let spareBytes = this.buffer.length - neededBytes
    for (let first = 0, at = 0; first < entries.length;) {
      const { segment, offset: start } = entries[first]
      let [next, end] = [first, start]
      for (; next < entries.length; next++) {
        const entry = entries[next]
        if (this.movesAsTombstone(entry)) {
          if (next > first) continue
          next++
          break
        }
        const gapBytes = entry.offset - end
        if (entry.segment !== segment || gapBytes < 0 || gapBytes > Math.min(SHORT_GAP_BYTES, spareBytes)) break
        spareBytes -= gapBytes
        end = entry.offset + entry.bodyBytes
      }
      const count =
        end > start ? this.values.readRange(this.log.segments.get(segment)!, start, end - start, this.buffer, at) : 0
      for (; first < next; first++) {
        const { offset, bodyBytes } = entries[first]
        places.push(offset + bodyBytes <= start + count ? at + offset - start : -1)
      }
      at += end - start
    }
    return places
  }

  /** Undefined if the value is damaged: it must not get a fresh checksum. */
  private verifiedCrc(entry: Entry, at: number): number | undefined {
    const { log, buffer } = this
    const storedCrc = readInt32(buffer, at) ^ placeMask(log.geometry.salt, entry.segment, entry.offset)
    const crc = at < 0 ? undefined : checksum(buffer, at + CHECKSUM_BYTES, entry.valueBytes)
    if (crc === storedCrc) return crc
    // A marker is all in its summary. Its value is empty, and so cannot be wrong.
    if (entry.table === CATALOG_TABLE_ID && crc !== undefined) return crc
    if (entry.table === BITS_TABLE_ID && this.keyspace.liveness.abandonSavedBits(log.segments.get(subjectOf(entry))!))
      return undefined
    const source = log.segments.get(entry.segment)!
    if (source.slot !== NO_SLOT) source.state = 'damaged'
    return undefined
  }
}
