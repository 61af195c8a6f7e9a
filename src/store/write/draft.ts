import { copyBytes } from '../../format/bytes.js'
import { CHECKSUM_BYTES, checksum } from '../../format/checksum.js'
import { type Entry, TOMBSTONE } from '../../format/entry.js'
import { KiB, MiB } from '../../format/limits.js'
import { type Key, wordsFor } from '../../keys/key.js'
import { withCapacity } from '../../keys/orders.js'

// The words of one staged entry.
const TABLE = 0
const FLAGS = 1
const KEY_WORD = 2
const KEY_BYTES = 3
const HASH = 4
const BODY_AT = 5
const VALUE_BYTES = 6
const CRC = 7
const SAME_BUCKET = 8
const STREAM = 9
const NEXT_IN_PART = 10
const SEGMENT = 11
const OFFSET = 12
const HEADER_BYTES = 13
const WORDS = 18
// Its last four words, as doubles.
const VERSION = 7
const EXPIRES_AT = 8
const DOUBLES = WORDS / 2

export const NO_ENTRY = -1
const FIRST_ENTRIES = 16
const KEPT_BYTES = 8 * MiB

/** Entries on their way to the log, copied into flat arrays so that staging one allocates nothing. */
export class Draft {
  count = 0
  /** Bodies as they will lie on disk: room for a checksum, then the value. */
  bodies: Buffer = Buffer.allocUnsafeSlow(4 * KiB)
  private bodiesEnd = 0
  private words = new Int32Array(FIRST_ENTRIES * WORDS)
  private doubles = new Float64Array(this.words.buffer)
  private keyWords = new Int32Array(KiB)
  private keyBytes: Buffer = Buffer.from(this.keyWords.buffer)
  private keyWordsEnd = 0
  /** Chains by hash, built only as far as lookups have needed. Holds entry numbers plus one. */
  private buckets = new Int32Array(FIRST_ENTRIES)
  private indexedCount = 0

  get bytes(): number {
    return this.bodiesEnd + 4 * (this.keyWordsEnd + this.count * WORDS)
  }

  /** The share of `bytes` that the first `count` entries take. */
  bytesOfFirst(count: number): number {
    if (count >= this.count) return this.bytes
    return this.words[count * WORDS + BODY_AT] + 4 * (this.words[count * WORDS + KEY_WORD] + count * WORDS)
  }

  addValue(
    key: Key,
    flags: number,
    version: number,
    expiresAtMs: number,
    value: Uint8Array,
    start: number,
    length: number,
  ): void {
    const at = this.reserveBody(length)
    copyBytes(value, start, length, this.bodies, at)
    this.add(key, flags, version, expiresAtMs, length)
  }

  /** `length` is that of the text as UTF-8. */
  addText(key: Key, flags: number, version: number, expiresAtMs: number, text: string, length: number): void {
    const at = this.reserveBody(length)
    this.bodies.write(text, at, length)
    this.add(key, flags, version, expiresAtMs, length)
  }

  addTombstone(key: Key, version: number): void {
    this.add(key, TOMBSTONE, version, 0, 0)
  }

  /** Drops the entries from `count` on. */
  truncate(count: number): void {
    if (count >= this.count) return
    while (this.indexedCount > count) {
      const at = --this.indexedCount * WORDS
      this.buckets[this.words[at + HASH] & (this.buckets.length - 1)] = this.words[at + SAME_BUCKET]
    }
    this.bodiesEnd = this.words[count * WORDS + BODY_AT]
    this.keyWordsEnd = this.words[count * WORDS + KEY_WORD]
    this.count = count
  }

  /** This draft, emptied; or a new one, if one large write has made it too big to keep. */
  recycled(): Draft {
    this.truncate(0)
    return this.bodies.length + this.words.byteLength + this.keyWords.byteLength > 2 * KEPT_BYTES ? new Draft() : this
  }

  /** The last entry for the key. */
  find(key: Key): number {
    const { words } = this
    if (this.buckets.length < this.count) {
      this.buckets = new Int32Array(words.length / WORDS)
      this.indexedCount = 0
    }
    const mask = this.buckets.length - 1
    while (this.indexedCount < this.count) {
      const at = this.indexedCount * WORDS
      words[at + SAME_BUCKET] = this.buckets[words[at + HASH] & mask]
      this.buckets[words[at + HASH] & mask] = ++this.indexedCount
    }
    for (let i = this.buckets[key.hash & mask] - 1; i !== NO_ENTRY; i = words[i * WORDS + SAME_BUCKET] - 1) {
      const at = i * WORDS
      const sameShape = words[at + TABLE] === key.table && words[at + KEY_BYTES] === key.length
      if (sameShape && key.equalsWords(this.keyWords, words[at + KEY_WORD])) return i
    }
    return NO_ENTRY
  }

  load(i: number, entry: Entry): Entry {
    const { words } = this
    const at = i * WORDS
    entry.table = words[at + TABLE]
    entry.flags = words[at + FLAGS]
    entry.valueBytes = words[at + VALUE_BYTES]
    entry.keySource = this.keyBytes
    entry.keyStart = 4 * words[at + KEY_WORD]
    entry.keyBytes = words[at + KEY_BYTES]
    entry.segment = words[at + SEGMENT]
    entry.offset = words[at + OFFSET]
    entry.headerBytes = words[at + HEADER_BYTES]
    entry.version = this.doubles[i * DOUBLES + VERSION]
    entry.expiresAtMs = this.doubles[i * DOUBLES + EXPIRES_AT]
    return entry
  }

  loadKey(i: number, key: Key): Key {
    const { words } = this
    const at = i * WORDS
    return key.setHashed(
      words[at + TABLE],
      this.keyWords,
      words[at + KEY_WORD],
      words[at + KEY_BYTES],
      words[at + HASH],
    )
  }

  /** A view that lasts until the draft changes. */
  value(i: number): Buffer {
    const start = this.bodyAt(i) + CHECKSUM_BYTES
    return this.bodies.subarray(start, start + this.words[i * WORDS + VALUE_BYTES])
  }

  hash(i: number): number {
    return this.words[i * WORDS + HASH]
  }

  crc(i: number): number {
    return this.words[i * WORDS + CRC]
  }

  bodyAt(i: number): number {
    return this.words[i * WORDS + BODY_AT]
  }

  stream(i: number): number {
    return this.words[i * WORDS + STREAM]
  }

  setStream(i: number, stream: number): void {
    this.words[i * WORDS + STREAM] = stream
  }

  nextInPart(i: number): number {
    return this.words[i * WORDS + NEXT_IN_PART]
  }

  setNextInPart(i: number, next: number): void {
    this.words[i * WORDS + NEXT_IN_PART] = next
  }

  setWritten(i: number, segment: number, offset: number, headerBytes: number): void {
    this.words[i * WORDS + SEGMENT] = segment
    this.words[i * WORDS + OFFSET] = offset
    this.words[i * WORDS + HEADER_BYTES] = headerBytes
  }

  /** Returns where the value goes. */
  private reserveBody(valueBytes: number): number {
    const end = this.bodiesEnd + CHECKSUM_BYTES + valueBytes
    if (end > this.bodies.length) {
      const larger = Buffer.allocUnsafeSlow(Math.max(end, 2 * this.bodies.length))
      this.bodies.copy(larger, 0, 0, this.bodiesEnd)
      this.bodies = larger
    }
    return this.bodiesEnd + CHECKSUM_BYTES
  }

  private add(key: Key, flags: number, version: number, expiresAtMs: number, valueBytes: number): void {
    const keyWordCount = wordsFor(key.length)
    if ((this.count + 1) * WORDS > this.words.length) {
      this.words = withCapacity(this.words, 2 * this.words.length)
      this.doubles = new Float64Array(this.words.buffer)
    }
    if (this.keyWordsEnd + keyWordCount > this.keyWords.length) {
      this.keyWords = withCapacity(this.keyWords, 2 * (this.keyWordsEnd + keyWordCount))
      this.keyBytes = Buffer.from(this.keyWords.buffer)
    }
    const { words, keyWords } = this
    const at = this.count * WORDS
    words[at + TABLE] = key.table
    words[at + FLAGS] = flags
    words[at + KEY_WORD] = this.keyWordsEnd
    words[at + KEY_BYTES] = key.length
    words[at + HASH] = key.hash
    words[at + BODY_AT] = this.bodiesEnd
    words[at + VALUE_BYTES] = valueBytes
    this.doubles[this.count * DOUBLES + VERSION] = version
    this.doubles[this.count * DOUBLES + EXPIRES_AT] = expiresAtMs
    for (let i = 0; i < keyWordCount; i++) keyWords[this.keyWordsEnd + i] = key.words[i]
    this.keyWordsEnd += keyWordCount
    this.count++
    if (flags & TOMBSTONE) return
    words[at + CRC] = checksum(this.bodies, this.bodiesEnd + CHECKSUM_BYTES, valueBytes)
    this.bodiesEnd += CHECKSUM_BYTES + valueBytes
  }
}
