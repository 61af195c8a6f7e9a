import { NO_BYTES } from '../../format/bytes.js'
import { checksum } from '../../format/checksum.js'
import { Entry } from '../../format/entry.js'
import { type KeyIndex, PREFETCH_KEYS } from '../../keys/key-index.js'
import type { Key } from '../../keys/key.js'
import { Load } from '../keyspace/load.js'
import type { Change } from './batch.js'

/** More than a usual commit has. A larger one's entries are not kept for the next. */
const KEPT_ENTRIES = 4096
/** The shard that owns the entry's key. */
export const ANY_SHARD = -1
/** In format 1, an eviction's tombstone may have the version after the clock. No write may share it. */
const LEAST_TICK = 2

/** An entry on its way to the log. It points at its key and value, which are copied once, as it is written. */
export class DraftEntry extends Entry {
  valueSource: Uint8Array = NO_BYTES
  valueStart = 0
  crc = 0
  hash = 0
  shard = 0
  stream = 0
  nextInPart: DraftEntry | undefined = undefined
  /** What a user asked for. */
  change: Change | undefined = undefined
  /** For a move: the entry that is copied. */
  original: Entry | undefined = undefined

  /** Works out the checksum, unless it is given. */
  setValue(source: Uint8Array, start: number, length: number, crc = checksum(source, start, length)): this {
    this.valueSource = source
    this.valueStart = start
    this.valueBytes = length
    this.crc = crc
    return this
  }
}

/** The entries of one commit. Drafting changes nothing else, so a draft that finds no room is simply dropped. */
export class Draft {
  count = 0
  /** The store's clock once the commit is made. */
  clock = 0
  readonly entries: DraftEntry[] = []
  /** Of a user's commit: its values, and those that it overwrites or deletes. */
  readonly added = new Load()
  readonly replaced = new Load()
  private readonly hashes = new Int32Array(PREFETCH_KEYS)

  begin(clock: number): void {
    this.count = 0
    this.clock = clock
    this.added.clear()
    this.replaced.clear()
  }

  /** An entry with no value yet. `key` is the key that lies at `start` in `source`. */
  add(key: Key, source: Uint8Array, start: number, flags: number, version: number): DraftEntry {
    if (this.count === this.entries.length) this.entries.push(new DraftEntry())
    const entry = this.entries[this.count++]
    entry.table = key.table
    entry.hash = key.hash
    entry.keySource = source
    entry.keyStart = start
    entry.keyBytes = key.length
    entry.flags = flags
    entry.version = version
    entry.expiresAtMs = entry.valueBytes = entry.heat = entry.stream = 0
    entry.shard = ANY_SHARD
    entry.change = entry.original = entry.nextInPart = undefined
    return entry
  }

  /** Visits the entries in order, for work that looks up each one's key. */
  visitPrefetched(index: KeyIndex, visit: (entry: DraftEntry, position: number) => void): void {
    for (let start = 0; start < this.count; start += PREFETCH_KEYS) {
      const count = Math.min(PREFETCH_KEYS, this.count - start)
      for (let i = 0; i < count; i++) this.hashes[i] = this.entries[start + i].hash
      if (count > 1) index.prefetch(this.hashes.subarray(0, count))
      for (let i = 0; i < count; i++) visit(this.entries[start + i], start + i)
    }
  }

  /** Advances the clock by what a user has written, and gives the new version. */
  tick(bytes: number): number {
    return (this.clock += Math.max(bytes, LEAST_TICK))
  }

  /** Lets go of the keys and values. */
  end(): void {
    for (let i = 0; i < this.count; i++) {
      const entry = this.entries[i]
      entry.keySource = entry.valueSource = NO_BYTES
      entry.change = entry.original = entry.nextInPart = undefined
    }
    this.count = 0
    if (this.entries.length > KEPT_ENTRIES) this.entries.length = KEPT_ENTRIES
  }
}
