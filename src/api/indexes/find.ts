import { sortInSteps } from '../../io/sort-in-steps.js'
import type { Steps } from '../../io/turns.js'
import { type Binary, fromBinary, Span, toBinary } from '../../keys/span.js'
import type { Reader } from '../../store/engine.js'
import { Cursor, PAGE_ROWS } from '../cursor.js'
import type { Pages } from '../iteration.js'
import { isComplete } from './build.js'
import type { Index } from './index.js'

type MakeItem<T> = (key: Buffer, value: unknown) => T

/** The entries of a table that have a term in `span`, each once, at the first such term, if that is in `rest`. */
export function findPages<T>(source: Reader, index: Index, span: Span, rest: Span, makeItem: MakeItem<T>): Pages<T> {
  if (!isComplete(source, index)) return new TableSearch(source, index, span, rest, makeItem)
  return new Cursor(source, index.storage, rest, (row, cursor) => {
    const { term, primaryKey } = index.parseEntry(row.key, () => source.read(row))
    const value = source.get(index.table, primaryKey)
    if (!value || firstTerm(index, cursor.weigh(value), span) !== term) return undefined
    return makeItem(primaryKey, index.encoding.decode(value))
  })
}

function firstTerm(index: Index, value: Buffer, span: Span): Binary | undefined {
  return index
    .termsOf(value)
    .filter((term) => span.includes(term))
    .sort((a, b) => span.compare(a, b))[0]
}

interface Match {
  readonly position: Binary
  readonly key: Buffer
}

/**
 * The same answer from a pass over the whole table, where the index is not there and cannot be built: in a read-only
 * store, or in a view older than its declaration.
 */
class TableSearch<T> implements Pages<T> {
  pageKeys: Buffer[] = []
  readonly #cursor: Cursor<Match>
  /** Once they are sorted, the next one is last. */
  #matches: Match[] = []
  /** Set from the end of the pass until the matches are sorted. */
  #sorting: Steps<Match[]> | undefined

  constructor(
    private readonly source: Reader,
    private readonly index: Index,
    private readonly span: Span,
    rest: Span,
    private readonly makeItem: MakeItem<T>,
  ) {
    this.#cursor = new Cursor(source, index.table, new Span(), (row, cursor) => {
      const term = firstTerm(index, cursor.read(row), span)
      const position = term && toBinary(index.entryKey(term, toBinary(row.key)))
      return position && rest.includes(position) ? { position, key: row.key } : undefined
    })
  }

  get isDone(): boolean {
    return this.#cursor.isDone && this.#matches.length === 0
  }

  page(): T[] {
    if (!this.#cursor.isDone) return this.#search()
    if (this.#sorting) return this.#sortSome(this.#sorting)
    const { key, position } = this.#matches[this.#matches.length - 1]
    const value = this.source.get(this.index.table, key)
    this.#matches.pop()
    this.pageKeys = [fromBinary(position)]
    return value ? [this.makeItem(key, this.index.encoding.decode(value))] : []
  }

  #search(): [] {
    this.#matches.push(...this.#cursor.page(PAGE_ROWS))
    if (this.#cursor.isDone)
      this.#sorting = sortInSteps(this.#matches, (a, b) => this.span.compare(b.position, a.position))
    return []
  }

  #sortSome(sorting: Steps<Match[]>): [] {
    const step = sorting.next()
    if (!step.done) return []
    this.#matches = step.value
    this.#sorting = undefined
    return []
  }
}
