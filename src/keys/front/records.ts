import { compareBytes } from '../../format/bytes.js'
import { type Entry, EXPIRES } from '../../format/entry.js'
import { type Key, wordsFor } from '../key.js'

/** Names a record: its page and its first word there. */
export type Ref = number
export const NO_REF: Ref = 0

// A record is these words, then its key.
const SEGMENT = 0
const ORDINAL = 1
const OFFSET = 2
const SIZES = 3 // valueBytes:21 headerBytes:5 flags:4
const VERSION_LOW = 4
const VERSION_HIGH = 5 // version:21 heat:8
const TABLE_AND_LENGTH = 6 // keyBytes:16 table:16
const KEY = 7

const LOW_21 = (1 << 21) - 1

const PAGE_SHIFT = 14
const PAGE_WORDS = 1 << PAGE_SHIFT
const IN_PAGE = PAGE_WORDS - 1

/** A ref is a 31-bit number of words. */
export const MAX_RECORDS_BYTES = 4 * 2 ** 31

/** Records of the index, packed in typed arrays. A record never moves, and its key never changes. */
export class Records {
  count = 0
  bytes = 0
  /** Means nothing, but keeps the loads of `prefetch` from being optimised away. */
  touched = 0
  private readonly pages: Int32Array[] = []
  private readonly pageBytes: Buffer[] = []
  /** Made only for pages that hold an expiring key. */
  private readonly expiryPages: (Float64Array | undefined)[] = []
  private usedWords = PAGE_WORDS

  /** The caller must `place` it. */
  allocate(key: Key): Ref {
    const keyWords = wordsFor(key.length)
    if (this.usedWords + KEY + keyWords > PAGE_WORDS) this.addPage()
    const page = this.pages.length - 1
    const words = this.pages[page]
    const at = this.usedWords
    words[at + TABLE_AND_LENGTH] = (key.table << 16) | key.length
    for (let i = 0; i < keyWords; i++) words[at + KEY + i] = key.words[i]
    this.usedWords += KEY + keyWords
    this.count++
    return (page << PAGE_SHIFT) | at
  }

  matches(ref: Ref, key: Key): boolean {
    const words = this.pages[ref >> PAGE_SHIFT]
    const at = ref & IN_PAGE
    return words[at + TABLE_AND_LENGTH] === ((key.table << 16) | key.length) && key.equalsWords(words, at + KEY)
  }

  /** Points the record at an entry. */
  place(ref: Ref, entry: Entry): void {
    const words = this.pages[ref >> PAGE_SHIFT]
    const at = ref & IN_PAGE
    words[at + SEGMENT] = entry.segment
    words[at + ORDINAL] = entry.ordinal
    words[at + OFFSET] = entry.offset
    words[at + SIZES] = entry.valueBytes | (entry.headerBytes << 21) | (entry.flags << 26)
    words[at + VERSION_LOW] = entry.version
    words[at + VERSION_HIGH] = (entry.heat << 21) | (entry.version / 2 ** 32)
    if (entry.flags & EXPIRES) this.expiriesOf(ref >> PAGE_SHIFT)[(at / KEY) | 0] = entry.expiresAtMs
  }

  /** The reverse of `place`. The entry's key points into the record. */
  load(ref: Ref, entry: Entry): Entry {
    const page = ref >> PAGE_SHIFT
    const words = this.pages[page]
    const at = ref & IN_PAGE
    const sizes = words[at + SIZES]
    entry.segment = words[at + SEGMENT]
    entry.ordinal = words[at + ORDINAL]
    entry.offset = words[at + OFFSET]
    entry.valueBytes = sizes & LOW_21
    entry.headerBytes = (sizes >> 21) & 31
    entry.flags = sizes >> 26
    entry.version = (words[at + VERSION_HIGH] & LOW_21) * 2 ** 32 + (words[at + VERSION_LOW] >>> 0)
    entry.heat = words[at + VERSION_HIGH] >> 21
    entry.expiresAtMs = entry.flags & EXPIRES ? this.expiriesOf(page)[(at / KEY) | 0] : 0
    entry.table = words[at + TABLE_AND_LENGTH] >>> 16
    entry.keySource = this.pageBytes[page]
    entry.keyStart = (at + KEY) * 4
    entry.keyBytes = words[at + TABLE_AND_LENGTH] & 0xffff
    return entry
  }

  /**
   * Touches records that are about to be used. A loop this tight has many cache misses under way at once, where each
   * use would wait for its own.
   */
  prefetch(refs: Int32Array, start: number, count: number): void {
    let sum = 0
    for (let i = start; i < start + count && this.count > 0; i++) {
      const words = this.pages[refs[i] >> PAGE_SHIFT]
      const at = refs[i] & IN_PAGE
      sum ^= words[at] ^ words[Math.min(at + KEY + 3, IN_PAGE)]
    }
    this.touched = sum
  }

  segment(ref: Ref): number {
    return this.pages[ref >> PAGE_SHIFT][(ref & IN_PAGE) + SEGMENT]
  }

  ordinal(ref: Ref): number {
    return this.pages[ref >> PAGE_SHIFT][(ref & IN_PAGE) + ORDINAL]
  }

  keySource(ref: Ref): Buffer {
    return this.pageBytes[ref >> PAGE_SHIFT]
  }

  /** The key is padded with zeros to a whole word. */
  keyStart(ref: Ref): number {
    return ((ref & IN_PAGE) + KEY) * 4
  }

  keyBytes(ref: Ref): number {
    return this.pages[ref >> PAGE_SHIFT][(ref & IN_PAGE) + TABLE_AND_LENGTH] & 0xffff
  }

  /** Negative if the record's key sorts before these bytes. */
  compare(ref: Ref, source: Uint8Array, start: number, length: number): number {
    return compareBytes(this.keySource(ref), this.keyStart(ref), this.keyBytes(ref), source, start, length)
  }

  readonly byKey = (a: Ref, b: Ref): number => this.compare(a, this.keySource(b), this.keyStart(b), this.keyBytes(b))

  private expiriesOf(page: number): Float64Array {
    let expiries = this.expiryPages[page]
    if (!expiries) {
      this.expiryPages[page] = expiries = new Float64Array(Math.ceil(PAGE_WORDS / KEY))
      this.bytes += expiries.byteLength
    }
    return expiries
  }

  private addPage(): void {
    const words = new Int32Array(PAGE_WORDS)
    // The very first word stays unused, as it would be NO_REF.
    this.usedWords = this.pages.length === 0 ? 1 : 0
    this.pages.push(words)
    this.pageBytes.push(Buffer.from(words.buffer))
    this.expiryPages.push(undefined)
    this.bytes += words.byteLength
  }
}
