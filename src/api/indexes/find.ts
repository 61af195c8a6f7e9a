import { invalid } from '../../errors.js'
import { entriesOf, type SavedIndex, termsOf } from '../../format/table-definition.js'
import { sortInSteps } from '../../io/sort-in-steps.js'
import type { Steps } from '../../io/turns.js'
import { type Binary, fromBinary, pastPrefix, Span, toBinary } from '../../keys/span.js'
import type { Location, Reader, TableName } from '../../store/engine.js'
import { backlogSpan, unbuiltSpan } from '../../store/tables/build.js'
import { isComputable } from '../../store/tables/declaration.js'
import { idOf, idPrefix, parseEntry, splitItems, termIn, UNINDEXED } from '../../store/tables/entries.js'
import type { Indexer } from '../../store/tables/fields.js'
import { titleOf } from '../../store/tables/refusals.js'
import { Cursor, PAGE_BYTES, PAGE_ROWS } from '../cursor.js'
import type { Pages } from '../iteration.js'
import type { Query } from './query.js'

/** What a query can use in one state of the store. */
export interface Access {
  /** Absent if the state has no such index, so that the whole table has to be read. */
  readonly saved: SavedIndex | undefined
  /** Absent if this program lacks the index's function. */
  readonly indexer: Indexer | undefined
}

export interface Search<T> {
  readonly table: TableName
  readonly name: string
  readonly query: Query
  /** Undefined if it has done a piece of work, and has to be asked again. */
  access(source: Reader): Access | undefined
  /** Called if there are values that the index has yet to take in. */
  onBacklog(): void
  makeItem(key: Buffer, value: Buffer): T
}

interface Match {
  /** The term, then the key: the order of the results. */
  readonly position: Binary
  readonly key: Buffer
}

/**
 * The entries of a table that have a term in the query, each once, at the first such term.
 *
 * The answer is the same however far the index has come. Values that it lacks, since a build has not reached them or
 * their writer lacked the function, are read first, and merged with its entries.
 */
export class Finder<T> implements Pages<T> {
  pageKeys: Buffer[] = []
  /** Undefined until the access is known. */
  #entries: Cursor<Match>[] | undefined
  #searches: Cursor<Match>[] = []
  /** Once they are sorted, the next is last. */
  #searched: Match[] = []
  #sorting: Steps<Match[]> | undefined
  #ready: Match[] = []
  #readyAt = 0

  constructor(
    private readonly source: Reader,
    private readonly search: Search<T>,
    /** The positions that are left after a cursor. */
    private readonly rest: Span,
  ) {}

  get isDone(): boolean {
    const left = this.#searches.length + this.#searched.length + this.#ready.length - this.#readyAt
    return this.#entries?.length === 0 && left === 0
  }

  page(limit: number): T[] {
    this.pageKeys = []
    if (!this.#entries && !this.#plan()) return []
    if (this.#searches.length > 0) return this.#searchSome()
    if (this.#sorting) return this.#sortSome(this.#sorting)
    if (this.#readyAt === this.#ready.length) this.#merge(limit)
    const items: T[] = []
    try {
      for (
        let bytes = 0;
        this.#readyAt < this.#ready.length && items.length < limit && bytes < PAGE_BYTES;
        this.#readyAt++
      ) {
        const { key, position } = this.#ready[this.#readyAt]
        const value = this.source.get(this.search.table, key)
        if (!value) continue
        items.push(this.search.makeItem(key, value))
        this.pageKeys.push(fromBinary(position))
        bytes += value.length
      }
    } catch (error) {
      // As in a cursor, a value that fails is the first of the next page.
      if (items.length === 0) throw error
    }
    return items
  }

  #plan(): boolean {
    const { source, search } = this
    const { table, query } = search
    const access = search.access(source)
    if (!access) return false
    const { saved, indexer } = access
    const unbuilt = saved ? unbuiltSpan(source, table, saved) : new Span()
    const hasBacklog = saved !== undefined && hasBacklogIn(source, table, saved)
    if (unbuilt || hasBacklog) search.onBacklog()
    if ((unbuilt || hasBacklog) && !indexer) {
      throw invalid(
        `${titleOf(table, search)} is not complete, and this program lacks its function. Declare it in the options of table().`,
      )
    }
    if (saved?.unique && query.uniqueTerm && !unbuilt && !hasBacklog) return this.#lookUp(saved, query.uniqueTerm)
    const matchOf = (key: Buffer, value: Buffer | undefined): Match | undefined => {
      const term = value && this.#firstOf(indexer!(value))
      return term === undefined ? undefined : this.#matchAt(term + toBinary(key), key)
    }
    const pickBacklog = (row: Location, cursor: Cursor<Match>): Match | undefined => {
      const { key } = parseEntry(source, row)
      const value = unbuilt?.includes(toBinary(key)) ? undefined : source.get(table, key)
      return matchOf(key, value && cursor.weigh(value))
    }
    if (unbuilt)
      this.#searches.push(new Cursor(source, table, unbuilt, (row, cursor) => matchOf(row.key, cursor.read(row))))
    if (hasBacklog) this.#searches.push(new Cursor(source, entriesOf(table), backlogSpan(saved), pickBacklog))
    const pickEntry = (row: Location): Match | undefined => this.#matchOfEntry(row, saved!, unbuilt)
    this.#entries = saved
      ? query.spans.map(
          (span) =>
            new Cursor(
              source,
              entriesOf(table),
              entriesIn(saved, span.from(this.rest.start).before(this.rest.end)),
              pickEntry,
            ),
        )
      : []
    return true
  }

  /** An exclusive entry holds its key, so one get finds it. */
  #lookUp(index: SavedIndex, term: Binary): true {
    const key = this.source.get(entriesOf(this.search.table), fromBinary(idPrefix(index.id) + term))
    this.#entries = []
    this.#ready = key ? [{ position: term + toBinary(key), key }] : []
    return true
  }

  #matchOfEntry(row: Location, index: SavedIndex, unbuilt: Span | undefined): Match | undefined {
    const { source, search } = this
    const { term, key } = parseEntry(source, row)
    const binaryKey = toBinary(key)
    if (unbuilt?.includes(binaryKey)) return undefined
    if (!search.query.isOneTerm && (index.multi || !index.fields)) {
      const items = splitItems(toBinary(source.get(termsOf(search.table), key) ?? ''))
      if (this.#firstOf(items.filter((item) => idOf(item) === index.id).map(termIn)) !== term) return undefined
    }
    return this.#matchAt(term + binaryKey, key)
  }

  #matchAt(position: Binary, key: Buffer): Match | undefined {
    return this.rest.includes(position) ? { position, key } : undefined
  }

  #firstOf(terms: Binary[]): Binary | undefined {
    const { spans } = this.search.query
    return terms.filter((term) => spans.some((span) => span.includes(term))).sort((a, b) => spans[0].compare(a, b))[0]
  }

  #searchSome(): [] {
    const [cursor] = this.#searches
    this.#searched.push(...cursor.page(PAGE_ROWS))
    if (cursor.isDone) this.#searches.shift()
    if (this.#searches.length === 0) this.#sorting = sortInSteps(this.#searched, (a, b) => this.#compare(b, a))
    return []
  }

  #sortSome(sorting: Steps<Match[]>): [] {
    const step = sorting.next()
    if (!step.done) return []
    this.#searched = step.value
    this.#sorting = undefined
    return []
  }

  /** Takes the next entries, with the values that were read and belong among them. */
  #merge(limit: number): void {
    const [entries, searched] = [this.#entries!, this.#searched]
    const found = entries.at(0)?.page(limit) ?? []
    if (entries.at(0)?.isDone) entries.shift()
    const last = found.at(-1)
    const isDue = (match: Match): boolean =>
      last ? this.#compare(match, last) < 0 : entries.length === 0 && found.length < PAGE_ROWS
    const count = found.length
    while (searched.length > 0 && isDue(searched[searched.length - 1])) found.push(searched.pop()!)
    this.#ready = found.length > count ? found.sort((a, b) => this.#compare(a, b)) : found
    this.#readyAt = 0
  }

  #compare(a: Match, b: Match): number {
    return this.search.query.spans[0].compare(a.position, b.position)
  }
}

/** Every writer can compute an index on fields of a built-in encoding, so that index never has one. */
function hasBacklogIn(source: Reader, table: TableName, index: SavedIndex): boolean {
  if (isComputable(index, source.definition(table)!)) return false
  return source.scan(entriesOf(table), backlogSpan(index).toKeyRange(), 1).length > 0
}

function entriesIn({ id }: SavedIndex, { start, end, reverse }: Span): Span {
  const prefix = idPrefix(id)
  const span = new Span(prefix + pastPrefix(UNINDEXED)!, pastPrefix(prefix), reverse)
  return span.from(prefix + start).before(end === undefined ? undefined : prefix + end)
}
