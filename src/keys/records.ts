import { CHECKSUM_BYTES } from '../format/checksum.js'
import { type Entry, EXPIRES } from '../format/entry.js'
import { type Key, wordsFor } from './key.js'

/** Names a record: its page and its first word there. */
export type Ref = number
export const NO_REF: Ref = 0

/** The key has no live entry. The record is kept only to count its dead copies. */
export const GHOST = 0
export const VALUE = 1
/** A tombstone, or an expired value, that still hides older copies. */
export const DELETED = 2
const FREE = 3

// A record is these words, then its key.
const SEGMENT = 0 // in a free record: the next free one of its size
const OFFSET = 1 // offset:28 state:2
const SIZES = 2 // valueBytes:21 headerBytes:5 flags:4
const VERSION_LOW = 3
const VERSION_HIGH = 4 // version:21 heat:8 mark:1
const TABLE_AND_LENGTH = 5 // keyBytes:16 table:16
const COPIES = 6
const KEY = 7

const LOW_21 = (1 << 21) - 1
const LOW_28 = (1 << 28) - 1
const HEAT_BITS = 255 << 21
const MARK_BIT = 1 << 29

const PAGE_SHIFT = 18
const PAGE_WORDS = 1 << PAGE_SHIFT
const IN_PAGE = PAGE_WORDS - 1
const FIRST_PAGE_WORDS = 128
export const MAX_RECORD_PAGES = 1 << 13

export const RECORD_PAGE_BYTES = PAGE_WORDS * 4

/** One record for each key, packed in typed arrays. A record never moves, so a walk may pause between records. */
export class Records {
  private readonly pages: Int32Array[] = []
  private readonly pageBytes: Buffer[] = []
  private readonly usedWords: number[] = [1]
  /** Made only for pages that hold an expiring key. */
  private readonly expiryPages: (Float64Array | undefined)[] = []
  private readonly freeBySize = new Map<number, Ref>()

  constructor() {
    this.resizePage(0, FIRST_PAGE_WORDS)
  }

  get pageCount(): number {
    return this.pages.length
  }

  /** A new ghost with no copies. */
  allocate(key: Key): Ref {
    const keyWords = wordsFor(key.length)
    const ref = this.takeFree(KEY + keyWords) || this.append(KEY + keyWords)
    const words = this.pages[ref >> PAGE_SHIFT]
    const at = ref & IN_PAGE
    for (let i = 0; i < KEY; i++) words[at + i] = 0
    words[at + TABLE_AND_LENGTH] = (key.table << 16) | key.length
    for (let i = 0; i < keyWords; i++) words[at + KEY + i] = key.words[i]
    return ref
  }

  free(ref: Ref): void {
    const size = KEY + wordsFor(this.keyBytes(ref))
    this.setState(ref, FREE)
    this.setWord(ref, SEGMENT, this.freeBySize.get(size) ?? NO_REF)
    this.freeBySize.set(size, ref)
  }

  /** The record after `ref` in memory; the first for NO_REF. */
  next(ref: Ref): Ref {
    do {
      ref += ref === NO_REF ? 1 : KEY + wordsFor(this.keyBytes(ref))
      const page = ref >> PAGE_SHIFT
      if ((ref & IN_PAGE) >= this.usedWords[page]) {
        if (page + 1 === this.pages.length) return NO_REF
        ref = (page + 1) << PAGE_SHIFT
      }
    } while (this.state(ref) === FREE)
    return ref
  }

  matches(ref: Ref, key: Key): boolean {
    const words = this.pages[ref >> PAGE_SHIFT]
    const at = ref & IN_PAGE
    return words[at + TABLE_AND_LENGTH] === ((key.table << 16) | key.length) && key.equalsWords(words, at + KEY)
  }

  /** Points the record at an entry. Its copies, heat and mark stay. */
  place(ref: Ref, entry: Entry): void {
    const words = this.pages[ref >> PAGE_SHIFT]
    const at = ref & IN_PAGE
    words[at + SEGMENT] = entry.segment
    words[at + OFFSET] = entry.offset | ((entry.isTombstone ? DELETED : VALUE) << 28)
    words[at + SIZES] = entry.valueBytes | (entry.headerBytes << 21) | (entry.flags << 26)
    words[at + VERSION_LOW] = entry.version
    words[at + VERSION_HIGH] = (words[at + VERSION_HIGH] & ~LOW_21) | (entry.version / 2 ** 32)
    if (entry.flags & EXPIRES) {
      const expiries = (this.expiryPages[ref >> PAGE_SHIFT] ??= new Float64Array(Math.ceil(words.length / KEY)))
      expiries[(at / KEY) | 0] = entry.expiresAtMs
    }
  }

  /** The reverse of `place`. The entry's key points into the record. */
  load(ref: Ref, entry: Entry): Entry {
    const sizes = this.word(ref, SIZES)
    entry.table = this.table(ref)
    entry.segment = this.segment(ref)
    entry.offset = this.offset(ref)
    entry.valueBytes = sizes & LOW_21
    entry.headerBytes = (sizes >> 21) & 31
    entry.flags = sizes >> 26
    entry.version = this.version(ref)
    entry.expiresAtMs = this.expiresAtMs(ref)
    entry.keySource = this.keySource(ref)
    entry.keyStart = this.keyStart(ref)
    entry.keyBytes = this.keyBytes(ref)
    return entry
  }

  loadKey(ref: Ref, key: Key): Key {
    return key.setBytes(this.table(ref), this.keySource(ref), this.keyStart(ref), this.keyBytes(ref))
  }

  /** What the record's entry adds to its segment's live bytes. An expired value counts as its tombstone would. */
  liveBytes(ref: Ref): number {
    const sizes = this.word(ref, SIZES)
    const bodyBytes = this.state(ref) === VALUE ? CHECKSUM_BYTES + (sizes & LOW_21) : 0
    return ((sizes >> 21) & 31) + this.keyBytes(ref) + bodyBytes
  }

  state(ref: Ref): number {
    return this.word(ref, OFFSET) >> 28
  }

  setState(ref: Ref, state: number): void {
    this.setWord(ref, OFFSET, this.offset(ref) | (state << 28))
  }

  segment(ref: Ref): number {
    return this.word(ref, SEGMENT)
  }

  offset(ref: Ref): number {
    return this.word(ref, OFFSET) & LOW_28
  }

  flags(ref: Ref): number {
    return this.word(ref, SIZES) >> 26
  }

  version(ref: Ref): number {
    return (this.word(ref, VERSION_HIGH) & LOW_21) * 2 ** 32 + (this.word(ref, VERSION_LOW) >>> 0)
  }

  expiresAtMs(ref: Ref): number {
    return this.flags(ref) & EXPIRES ? this.expiryPages[ref >> PAGE_SHIFT]![((ref & IN_PAGE) / KEY) | 0] : 0
  }

  table(ref: Ref): number {
    return this.word(ref, TABLE_AND_LENGTH) >>> 16
  }

  keySource(ref: Ref): Buffer {
    return this.pageBytes[ref >> PAGE_SHIFT]
  }

  keyStart(ref: Ref): number {
    return ((ref & IN_PAGE) + KEY) * 4
  }

  keyBytes(ref: Ref): number {
    return this.word(ref, TABLE_AND_LENGTH) & 0xffff
  }

  /** Entries on disk, live or dead, that hold a value for this key. */
  copies(ref: Ref): number {
    return this.word(ref, COPIES)
  }

  addCopies(ref: Ref, count: number): void {
    this.setWord(ref, COPIES, this.copies(ref) + count)
  }

  /** A byte for the placement of writes to remember how often the key changes. */
  heat(ref: Ref): number {
    return (this.word(ref, VERSION_HIGH) & HEAT_BITS) >> 21
  }

  setHeat(ref: Ref, heat: number): void {
    this.setWord(ref, VERSION_HIGH, (this.word(ref, VERSION_HIGH) & ~HEAT_BITS) | (heat << 21))
  }

  /** A bit for the index's user. */
  isMarked(ref: Ref): boolean {
    return (this.word(ref, VERSION_HIGH) & MARK_BIT) !== 0
  }

  setMarked(ref: Ref, marked: boolean): void {
    this.setWord(ref, VERSION_HIGH, (this.word(ref, VERSION_HIGH) & ~MARK_BIT) | (marked ? MARK_BIT : 0))
  }

  private word(ref: Ref, field: number): number {
    return this.pages[ref >> PAGE_SHIFT][(ref & IN_PAGE) + field]
  }

  private setWord(ref: Ref, field: number, value: number): void {
    this.pages[ref >> PAGE_SHIFT][(ref & IN_PAGE) + field] = value
  }

  private takeFree(size: number): Ref {
    const ref = this.freeBySize.size === 0 ? NO_REF : (this.freeBySize.get(size) ?? NO_REF)
    if (ref !== NO_REF) this.freeBySize.set(size, this.word(ref, SEGMENT))
    return ref
  }

  private append(size: number): Ref {
    let page = this.pages.length - 1
    // A page's last word stays unused, so that the word after a record is always on the record's page.
    if (this.usedWords[page] + size >= PAGE_WORDS) {
      this.resizePage(++page, PAGE_WORDS)
      this.usedWords[page] = 0
    }
    const at = this.usedWords[page]
    // Only the first page starts small: a snapshot's index is often tiny.
    while (at + size > this.pages[page].length) this.resizePage(page, this.pages[page].length * 2)
    this.usedWords[page] = at + size
    return (page << PAGE_SHIFT) | at
  }

  private resizePage(page: number, wordCount: number): void {
    const words = new Int32Array(wordCount)
    if (page < this.pages.length) words.set(this.pages[page])
    this.pages[page] = words
    this.pageBytes[page] = Buffer.from(words.buffer)
    const expiries = this.expiryPages[page]
    this.expiryPages[page] = expiries && new Float64Array(Math.ceil(wordCount / KEY))
    if (expiries) this.expiryPages[page]?.set(expiries)
  }
}
