import type { Reader } from '../store/engine.js'
import { type Cursor, PAGE_ROWS } from './cursor.js'
import type { Definition } from './definition.js'
import type { Paging } from './paging.js'
import { type Lease, noted, type ReadScope } from './scope.js'

/** The results of a range or a query, read from a fixed view. Leaving a `for await` loop in any way closes it. */
export interface Results<T> extends AsyncIterableIterator<T>, AsyncDisposable {
  /** Pass it as `after` to go on behind the last result that was given, in any process. */
  readonly cursor: string
  return(): Promise<IteratorResult<T>>
  /** All that is left. */
  toArray(): Promise<T[]>
}

export type Pages<T> = Pick<Cursor<T>, 'page' | 'pageKeys' | 'isDone'>

export interface Walk<T> {
  readonly table: string
  readonly paging: Paging
  /** The most results that there can be. */
  readonly mostItems: number
  /** The table whose indexes it reads. */
  readonly queried?: Definition
  readonly start: (source: Reader) => Pages<T>
}

const DONE: IteratorResult<never> = Object.freeze({ done: true, value: undefined })

const release = (lease: Promise<Lease>): Promise<void> => lease.then((held) => held.close()).catch(() => {})
const abandoned = new FinalizationRegistry<Promise<Lease>>((lease) => void release(lease))

export class Iteration<T> implements Results<T> {
  readonly #scope: ReadScope
  readonly #start: (source: Reader) => Pages<T>
  readonly #paging: Paging
  #lease: Promise<Lease> | undefined
  #pages: Pages<T> | undefined
  #remaining: number
  #items: T[] = []
  #itemKeys: readonly Buffer[] = []
  #position = 0
  #lastKey: Buffer | undefined
  #filling: Promise<void> | undefined

  constructor(scope: ReadScope, { table, paging, mostItems, queried, start }: Walk<T>) {
    this.#scope = scope
    this.#paging = paging
    this.#remaining = paging.limit
    this.#start = start
    if (mostItems <= PAGE_ROWS && scope.readAtOnce?.((source) => this.#readWhole(source))) return
    const lease = (this.#lease = scope.lease(table, queried))
    // A failure belongs to the first call of next(), which may never come.
    lease.catch(() => {})
    abandoned.register(this, lease, this)
  }

  get cursor(): string {
    return this.#paging.cursorAfter(this.#lastKey)
  }

  next(): Promise<IteratorResult<T>> {
    return noted(this.#scope, this.#next())
  }

  toArray(): Promise<T[]> {
    return noted(this.#scope, this.#toArray())
  }

  async #next(): Promise<IteratorResult<T>> {
    while (this.#position === this.#items.length) {
      if (!this.#lease) return DONE
      await this.#fillOnce(this.#lease)
    }
    this.#scope.assertOpen()
    this.#lastKey = this.#itemKeys[this.#position]
    return { done: false, value: this.#items[this.#position++] }
  }

  async return(): Promise<IteratorResult<T>> {
    this.#position = this.#items.length
    await this.#release()
    return DONE
  }

  async #toArray(): Promise<T[]> {
    const all: T[] = []
    const keyBefore = this.#lastKey
    try {
      for (;;) {
        if (this.#position < this.#items.length) this.#takePage(all)
        if (!this.#lease) return all
        await this.#fillOnce(this.#lease)
      }
    } catch (error) {
      // The caller gets none of `all`.
      this.#lastKey = keyBefore
      await this.return()
      throw error
    }
  }

  #takePage(into: T[]): void {
    this.#scope.assertOpen()
    while (this.#position < this.#items.length) into.push(this.#items[this.#position++])
    this.#lastKey = this.#itemKeys[this.#position - 1]
  }

  [Symbol.asyncIterator](): this {
    return this
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.return()
  }

  /** Whether one page held all the results. They are then in memory, and need no fixed view. */
  #readWhole(source: Reader): boolean {
    const pages = this.#start(source)
    const items = pages.page(this.#remaining)
    if (items.length < this.#remaining && !pages.isDone) return false
    this.#items = items
    this.#itemKeys = pages.pageKeys
    return true
  }

  #fillOnce(lease: Promise<Lease>): Promise<void> {
    return (this.#filling ??= this.#fill(lease).finally(() => (this.#filling = undefined)))
  }

  async #fill(lease: Promise<Lease>): Promise<void> {
    try {
      const items = await (await lease).reading((source) => this.#readPage(source))
      if (!this.#lease) return
      this.#items = items
      this.#itemKeys = this.#pages?.pageKeys ?? []
      this.#position = 0
      this.#remaining -= items.length
      if (this.#remaining === 0 || this.#pages?.isDone) await this.#release()
    } catch (error) {
      await this.#release()
      throw error
    }
  }

  #readPage(source: Reader): T[] {
    if (!this.#lease || this.#remaining === 0) return []
    this.#scope.assertOpen()
    return (this.#pages ??= this.#start(source)).page(this.#remaining)
  }

  async #release(): Promise<void> {
    const lease = this.#lease
    this.#lease = undefined
    abandoned.unregister(this)
    if (lease) await release(lease)
  }
}
