import { compareBytes } from '../format/bytes.js'
import type { Entry } from '../format/entry.js'
import { MAX_STORED_KEY_BYTES, MAX_TABLE_ID } from '../format/limits.js'
import { TABLE_BYTES } from '../format/run-block.js'
import { fromBinary, type Span } from './span.js'

/** Whether an entry's dead bit is clear. Once it is not, it never is again. */
export type IsLive = (segment: number, ordinal: number) => boolean

/** Keys from `lower` up to, and without, `upper`. Both start with a table's id, as the keys of runs do. */
export interface Bounds {
  readonly lower: Buffer
  readonly upper: Buffer
  readonly reverse: boolean
}

/** Above every key of every table, since none is this long. */
const PAST_ALL_KEYS = Buffer.alloc(MAX_STORED_KEY_BYTES + 64, 0xff)

export function boundsOf(table: number, { start, end, reverse }: Span): Bounds {
  const id = String.fromCharCode(table >> 8, table & 255)
  const lower = fromBinary(id + start)
  if (end !== undefined) return { lower, upper: fromBinary(id + end), reverse }
  const upper = table < MAX_TABLE_ID ? Buffer.of((table + 1) >> 8, (table + 1) & 255) : PAST_ALL_KEYS
  return { lower, upper, reverse }
}

export const ALL_KEYS: Bounds = { lower: Buffer.alloc(TABLE_BYTES), upper: PAST_ALL_KEYS, reverse: false }

/**
 * A position in one sorted source of records, live and dead. Records come in pages. A page that a cursor has walked
 * from end to end without meeting a live record is skipped from then on, so a queue's head is found at once however
 * many deleted keys lie before it.
 */
export abstract class Cursor {
  /** The table's id and the key, in the first `keyBytes`. */
  key: Buffer = Buffer.allocUnsafe(64)
  keyBytes = 0
  isLive = false
  protected readonly step: 1 | -1
  private page = 0
  private pageRecords = 0
  private record = 0
  private deadInPage = 0

  constructor(protected readonly bounds: Bounds) {
    this.step = bounds.reverse ? -1 : 1
  }

  /** Goes to the first record within the bounds. False, as from `next`, if there is none. */
  start(): boolean {
    const from = this.step > 0 ? this.bounds.lower : this.bounds.upper
    const page = this.pageOf(from)
    if (!this.enter(page)) return false
    if (this.page === page) this.record = this.seek(from) - (this.step > 0 ? 0 : 1)
    return this.arrive()
  }

  next(): boolean {
    this.record += this.step
    return this.arrive()
  }

  /** The entry's key lasts until the cursor moves. */
  load(entry: Entry): Entry {
    this.loadRecord(this.record, entry)
    entry.table = (this.key[0] << 8) | this.key[1]
    entry.keySource = this.key
    entry.keyStart = TABLE_BYTES
    entry.keyBytes = this.keyBytes - TABLE_BYTES
    return entry
  }

  compare(other: Cursor): number {
    return this.step * compareBytes(this.key, 0, this.keyBytes, other.key, 0, other.keyBytes)
  }

  /** The page in which the key is, or would be. */
  protected abstract pageOf(key: Buffer): number
  /** The first page from this one on, in the cursor's direction, that may hold a live record; or -1. */
  protected abstract livePageFrom(page: number): number
  protected abstract markDead(page: number): void
  /** Returns how many records it has. The methods below are about this page. */
  protected abstract openPage(page: number): number
  /** The first record whose key is not below this one. */
  protected abstract seek(key: Buffer): number
  /** Sets `key`, `keyBytes` and `isLive`. */
  protected abstract show(record: number): void
  protected abstract loadRecord(record: number, entry: Entry): void

  /** Keeps the bytes that `key` has. */
  protected fitKey(keyBytes: number): void {
    if (keyBytes > this.key.length) this.key = Buffer.concat([this.key], 2 * keyBytes)
    this.keyBytes = keyBytes
  }

  private enter(page: number): boolean {
    this.page = this.livePageFrom(page)
    if (this.page < 0) return false
    this.pageRecords = this.openPage(this.page)
    this.record = this.step > 0 ? 0 : this.pageRecords - 1
    this.deadInPage = 0
    return true
  }

  private arrive(): boolean {
    if (this.record < 0 || this.record >= this.pageRecords) {
      if (this.deadInPage === this.pageRecords) this.markDead(this.page)
      if (!this.enter(this.page + this.step)) return false
    }
    this.show(this.record)
    if (!this.isLive) this.deadInPage++
    const end = this.step > 0 ? this.bounds.upper : this.bounds.lower
    return compareBytes(this.key, 0, this.keyBytes, end, 0, end.length) < 0 === this.step > 0
  }
}

/** The first of these flags from `page` on that is not set; or -1. */
export function firstUnflagged(flags: Uint8Array, page: number, step: number): number {
  if (page < 0 || page >= flags.length) return -1
  return step > 0 ? flags.indexOf(0, page) : flags.lastIndexOf(0, page)
}

/** Merges several sources. A source has at most one record of a key, and all live records of a key name the same entry. */
export class MergedCursor {
  /** The one that is furthest behind is last. */
  private readonly cursors: Cursor[]

  constructor(cursors: Cursor[]) {
    this.cursors = cursors.filter((cursor) => cursor.start()).sort((a, b) => comesBefore(b, a))
  }

  /** On the live record of the present key, if it has one. Undefined at the end. */
  get current(): Cursor | undefined {
    return this.cursors.length > 0 ? this.cursors[this.cursors.length - 1] : undefined
  }

  /** Goes on to the next key. */
  next(): void {
    const { cursors } = this
    const first = cursors[cursors.length - 1]
    while (cursors.length > 1 && cursors[cursors.length - 2].compare(first) === 0) this.advance(cursors.length - 2)
    this.advance(cursors.length - 1)
  }

  private advance(position: number): void {
    const { cursors } = this
    const cursor = cursors[position]
    if (!cursor.next()) return void cursors.splice(position, 1)
    for (; position > 0 && comesBefore(cursors[position - 1], cursor) < 0; position--)
      cursors[position] = cursors[position - 1]
    cursors[position] = cursor
  }
}

const comesBefore = (a: Cursor, b: Cursor): number => a.compare(b) || Number(b.isLive) - Number(a.isLive)
