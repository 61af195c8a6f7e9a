import { isUtf8 } from 'node:buffer'
import { AbstractIterator, AbstractKeyIterator, AbstractSnapshot, AbstractValueIterator } from 'abstract-level'
import { Cursor } from '../api/cursor.js'
import { invalid } from '../errors.js'
import { pastKey, Span, toBinary } from '../keys/span.js'
import { type Bytes, DEFAULT_TABLE, type Engine, type Location, type View } from '../store/engine.js'

/** The options that abstract-level hands to an implementation, with keys already encoded. */
export interface ReadOptions {
  keyEncoding?: string
  valueEncoding?: string
  snapshot?: LevelSnapshot | null
}

export interface RangeOptions extends ReadOptions {
  gt?: Bytes
  gte?: Bytes
  lt?: Bytes
  lte?: Bytes
  reverse: boolean
  /** -1 for none. */
  limit: number
  keys?: boolean
  values?: boolean
}

/** Unlike a value, a key that is not UTF-8 must decode all the same: abstract-level's suite demands it. */
const keyInFormat = (key: Buffer, format: string | undefined): Bytes => (format === 'utf8' ? key.toString() : key)

export function valueInFormat(bytes: Buffer, format: string | undefined): Bytes {
  if (format !== 'utf8') return bytes
  const text = bytes.toString()
  if (!text.includes('\ufffd') || isUtf8(bytes)) return text
  throw invalid("A stored value is not UTF-8. Read it with valueEncoding: 'buffer'.")
}

/** In Level, `gte` and `lte` override `gt` and `lt`. */
export function spanOf({ gt, gte, lt, lte, reverse }: RangeOptions): Span {
  const start = gte !== undefined ? toBinary(gte) : gt !== undefined ? pastKey(toBinary(gt)) : ''
  const end = lte !== undefined ? pastKey(toBinary(lte)) : lt !== undefined ? toBinary(lt) : undefined
  return new Span(start, end, reverse)
}

// abstract-level's types leave out the constructors that implementations call.
type Extensible<T> = new (...parameters: object[]) => T

export class LevelSnapshot extends (AbstractSnapshot as Extensible<AbstractSnapshot>) {
  constructor(
    options: object,
    readonly view: View,
  ) {
    super(options)
  }

  async _close(): Promise<void> {
    this.view.close()
  }
}

/** What the three kinds of iterator share. Its view is the snapshot's, or else is taken at once. */
class Walk<T> {
  readonly #view: View
  readonly #span: Span
  #cursor: Cursor<T> | undefined

  constructor(
    engine: Engine,
    private readonly options: RangeOptions,
    private readonly pick: (key: () => Bytes, value: () => Bytes) => T,
  ) {
    this.#span = spanOf(options)
    this.#view = options.snapshot?.view ?? engine.view()
    this.#cursor = this.#cursorOver(this.#span)
  }

  /** At least one item, unless the end has been reached. */
  async take(count: number): Promise<T[]> {
    const limit = this.options.limit === -1 ? Infinity : this.options.limit
    for (const cursor = this.#cursor; cursor && !cursor.isDone;) {
      const items = await this.#view.reading(() => cursor.page(count, limit))
      if (items.length > 0) return items
    }
    return []
  }

  /** A target outside the range ends the iterator. */
  seek(target: Bytes): void {
    const key = toBinary(target)
    const rest = this.#span.reverse ? this.#span.before(pastKey(key)) : this.#span.from(key)
    this.#cursor = this.#span.includes(key) ? this.#cursorOver(rest) : undefined
  }

  close(): void {
    if (!this.options.snapshot) this.#view.close()
  }

  #cursorOver(span: Span): Cursor<T> {
    const { keyEncoding, valueEncoding } = this.options
    return new Cursor(this.#view, DEFAULT_TABLE, span, (row: Location, cursor: Cursor<T>) =>
      this.pick(
        () => keyInFormat(row.key, keyEncoding),
        () => valueInFormat(cursor.read(row), valueEncoding),
      ),
    )
  }
}

export type OpenIterator = (db: object, engine: Engine, options: RangeOptions) => object

function iteratorKind<T>(
  base: unknown,
  pick: (key: () => Bytes, value: () => Bytes, options: RangeOptions) => T,
): OpenIterator {
  class LevelIterator extends (base as Extensible<object>) {
    constructor(
      db: object,
      options: RangeOptions,
      private readonly walk: Walk<T>,
    ) {
      super(db, options)
    }

    async _next(): Promise<T | undefined> {
      return (await this.walk.take(1))[0]
    }

    _nextv(size: number): Promise<T[]> {
      return this.walk.take(size)
    }

    _seek(target: Bytes): void {
      this.walk.seek(target)
    }

    async _close(): Promise<void> {
      this.walk.close()
    }
  }
  return (db, engine, options) =>
    new LevelIterator(db, options, new Walk(engine, options, (key, value) => pick(key, value, options)))
}

export const openEntries = iteratorKind(AbstractIterator, (key, value, options) => [
  options.keys === false ? undefined : key(),
  options.values === false ? undefined : value(),
])
export const openKeys = iteratorKind(AbstractKeyIterator, (key) => key())
export const openValues = iteratorKind(AbstractValueIterator, (_key, value) => value())
