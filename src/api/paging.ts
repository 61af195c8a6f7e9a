// A cursor string says where an iteration has got to. It holds no state of the process, so any process can go on from it.
import { crc32 } from 'node:zlib'
import { invalid } from '../errors.js'
import { type Span, toBinary } from '../keys/span.js'
import type { TableName } from '../store/engine.js'
import { describe } from './checks.js'
import type { Selection } from './ranges.js'

const CHECKSUM_BYTES = 4
/** The byte after the checksum. The start needs a mark of its own, since a key may be empty. */
const [AT_START, AFTER_KEY] = [0, 1]

/** What is left of a selection after a cursor, and the cursors of the keys in it. */
export class Paging implements Selection {
  readonly span: Span
  readonly limit: number
  readonly #startKey: Buffer | undefined

  /** `table` is the one that is walked: for a query, that of the index. */
  constructor(
    private readonly table: TableName,
    private readonly whole: Selection,
    after: unknown,
  ) {
    this.#startKey = after === undefined ? undefined : this.#parse(after)
    this.span = this.#startKey ? whole.span.after(toBinary(this.#startKey)) : whole.span
    this.limit = whole.limit
  }

  /** Without a key, the cursor that this paging started from. */
  cursorAfter(key = this.#startKey): string {
    const place = key ? Buffer.concat([Buffer.of(AFTER_KEY), key]) : Buffer.of(AT_START)
    const checksum = Buffer.alloc(CHECKSUM_BYTES)
    checksum.writeUInt32BE(crc32(place, crc32(JSON.stringify([this.table, this.whole.span.reverse]))))
    return Buffer.concat([checksum, place]).toString('base64url')
  }

  #parse(cursor: unknown): Buffer | undefined {
    if (typeof cursor !== 'string')
      throw invalid(`after must be a cursor, or undefined for the first page, not ${describe(cursor)}.`)
    const bytes = Buffer.from(cursor, 'base64url')
    const key = bytes[CHECKSUM_BYTES] === AFTER_KEY ? bytes.subarray(CHECKSUM_BYTES + 1) : undefined
    if (this.cursorAfter(key) === cursor) return key
    throw invalid(
      'after is not a cursor of this table or index, in this direction. Pass the cursor of the page before.',
    )
  }
}
