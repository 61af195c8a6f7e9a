import { invalid } from '../errors.js'
import type { Stamp } from '../format/stamp.js'
import { clearInterval, LONGEST_TIMER_MS, setInterval } from '../io/timers.js'
import { TurnBudget } from '../io/turns.js'
import type { Engine } from '../store/engine.js'
import type { Commit as LoggedCommit } from '../store/history/changes.js'
import { decodePosition, encodePosition } from '../store/history/position.js'
import { type HistoryReader, unlessAborted, type WantsTable } from '../store/history/reader.js'
import { type Change, ChangeDecoder, type ChangeFilter } from './changes-decoder.js'
import { checkOptions } from './checks.js'
import type { ReadScope } from './scope.js'

export interface ChangesOptions extends ChangeFilter {
  /** The position of a commit or of a snapshot. Without it, the changes start at the call. */
  after?: string | undefined
  /** Ends the changes, with its reason as the error. */
  signal?: AbortSignal | undefined
}

/** Changes that were committed together. */
export interface Commit<V = unknown, K = unknown> {
  /** Pass it as `after` to go on behind this commit, in any process. */
  readonly position: string
  readonly timeMs: number
  readonly changes: Change<V, K>[]
}

/** Commits as they become durable, without end. Leaving a `for await` loop in any way closes it. */
export interface Changes<V = unknown, K = unknown> extends AsyncIterableIterator<Commit<V, K>>, AsyncDisposable {
  return(): Promise<IteratorResult<Commit<V, K>>>
}

const DONE: IteratorResult<never> = Object.freeze({ done: true, value: undefined })

const abandoned = new FinalizationRegistry<AbortController>((ending) => ending.abort())

export class Feed<V, K> implements Changes<V, K> {
  readonly #scope: ReadScope
  readonly #decoder: ChangeDecoder
  readonly #reader: Promise<HistoryReader>
  readonly #budget: TurnBudget
  readonly #signal: AbortSignal | undefined
  readonly #ending = new AbortController()
  /** What has been read and not given yet, the last first. */
  #page: LoggedCommit[] = []
  #lastCall: Promise<unknown> = Promise.resolve()
  #isDone = false

  constructor(scope: ReadScope, options: ChangesOptions = {}) {
    checkOptions(options, ['after', 'tables', 'prefix', 'signal'], 'The options of changes')
    const { after, signal } = options
    if (signal !== undefined && !(signal instanceof AbortSignal)) throw invalid('signal must be an AbortSignal.')
    scope.assertOpen()
    this.#scope = scope
    this.#signal = signal
    this.#decoder = new ChangeDecoder(scope.definitions, options)
    this.#budget = new TurnBudget(scope.engine.log.disk)
    this.#reader = openReader(scope.engine, after, this.#decoder.wants)
    tieTogether(this.#reader, this.#ending, signal)
    abandoned.register(this, this.#ending)
  }

  next(): Promise<IteratorResult<Commit<V, K>>> {
    const result = this.#lastCall.then(() => this.#next())
    this.#lastCall = result.catch(() => {})
    return result
  }

  async return(): Promise<IteratorResult<Commit<V, K>>> {
    this.#isDone = true
    this.#page = []
    this.#ending.abort()
    await this.#reader.catch(() => {})
    return DONE
  }

  [Symbol.asyncIterator](): this {
    return this
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.return()
  }

  async #next(): Promise<IteratorResult<Commit<V, K>>> {
    try {
      while (!this.#isDone) {
        this.#signal?.throwIfAborted()
        this.#scope.assertOpen()
        const commit = this.#page.pop()
        const changes = commit ? (this.#decoder.decode(commit.changes) as Change<V, K>[]) : []
        const { salt } = this.#scope.engine.log.geometry
        await (commit ? this.#budget.overdue() : this.#fill())
        if (!commit || changes.length === 0) continue
        return { done: false, value: { position: encodePosition(salt, commit), timeMs: commit.timeMs, changes } }
      }
    } catch (error) {
      if (this.#isDone) return DONE
      await this.return()
      throw this.#signal?.aborted ? this.#signal.reason : error
    }
    return DONE
  }

  /** As a socket that is read does, it keeps the process alive: the next change may come from another. */
  async #fill(): Promise<void> {
    const keepAlive = setInterval(() => {}, LONGEST_TIMER_MS)
    const readPage = async (reader: HistoryReader): Promise<LoggedCommit[]> => {
      reader.release()
      await reader.wait()
      return reader.read()
    }
    try {
      this.#page = (await unlessAborted(this.#reader.then(readPage), this.#ending.signal)).reverse()
      this.#decoder.forgetTables()
    } finally {
      clearInterval(keepAlive)
    }
  }
}

/** The horizon is held from the call on, while the writes before the call take their turn. */
async function openReader(engine: Engine, after: string | undefined, wants: WantsTable): Promise<HistoryReader> {
  const { history } = engine
  if (after !== undefined) return history.open(decodePosition(engine.log.geometry.salt, after), wants)
  if (engine.readOnly) engine.refreshNow()
  const hold = history.hold(engine.log.lastChange.commit)
  try {
    return history.open(await engine.reading((): Stamp => engine.log.lastChange), wants)
  } finally {
    hold.close()
  }
}

/** Apart from the class, so that no listener keeps an abandoned feed from being collected. */
function tieTogether(reader: Promise<HistoryReader>, ending: AbortController, signal: AbortSignal | undefined): void {
  const end = (): void => ending.abort()
  // A failure belongs to the first call of next(), which may never come.
  const opened = reader.catch(() => undefined)
  ending.signal.addEventListener('abort', () => {
    signal?.removeEventListener('abort', end)
    void opened.then((each) => each?.close())
  })
  if (signal?.aborted) end()
  else signal?.addEventListener('abort', end)
}
