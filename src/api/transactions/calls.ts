import { nextTurn } from '../../io/timers.js'

/** A result takes a microtask or three to pass each async function between a call and the code that makes the next. */
const GRACE_MICROTASKS = 8
const SETTLED = Promise.resolve()

/** The calls of one run of a body: which are still under way, and which writes failed without the body's knowing. */
export class Calls {
  #underWay = 0
  #onIdle: (() => void) | undefined
  #hasBodyReturned = false
  /** Whether code that the body left running has been given a result, and so may make more calls. */
  #mayGoOn = false
  #unseenFailures: Set<Write> | undefined

  read<T>(result: Promise<T>): Promise<T> {
    this.#underWay++
    result.then(this.#endRead, this.#endRead)
    return result
  }

  write<T>(result: Promise<T>): Promise<T> {
    const write: Write = { calls: this }
    const watched = new WatchedPromise(result, write)
    this.#underWay++
    watched.unwatchedThen(this.#endCall, (error) => {
      write.error = error
      ;(this.#unseenFailures ??= new Set()).add(write)
      this.#endCall()
    })
    return watched
  }

  /** To be called as the body returns. Waits for the calls that it left running, and throws a failure that it missed. */
  async finish(): Promise<void> {
    this.#hasBodyReturned = true
    for (let passed = 0; passed < GRACE_MICROTASKS; passed++) await SETTLED
    while (this.#underWay > 0 || this.#mayGoOn) {
      if (this.#underWay > 0) await new Promise<void>((resolve) => (this.#onIdle = resolve))
      if (!this.#mayGoOn) continue
      this.#mayGoOn = false
      await nextTurn()
    }
    for (const { error } of this.#unseenFailures ?? []) throw error
  }

  noteResult(): void {
    this.#mayGoOn = this.#hasBodyReturned
  }

  /** A failure that reaches an `await` after the body has returned is in a function that the body did not wait for. */
  noteFailure(write: Write, isCaught: boolean): void {
    this.noteResult()
    if (isCaught || !this.#hasBodyReturned) this.#unseenFailures?.delete(write)
  }

  readonly #endCall = (): void => {
    if (--this.#underWay === 0) this.#onIdle?.()
  }

  readonly #endRead = (): void => {
    this.noteResult()
    this.#endCall()
  }
}

interface Write {
  readonly calls: Calls
  error?: unknown
}

type Handler<A, R> = ((argument: A) => R | PromiseLike<R>) | null | undefined

/** The promise of a write, or one chained to it. It notes who is given its outcome: `await` calls a subclass's `then`. */
class WatchedPromise<T> extends Promise<T> {
  static override get [Symbol.species](): PromiseConstructor {
    return Promise
  }

  readonly #write: Write

  constructor(result: Promise<T>, write: Write) {
    super((resolve, reject) => void result.then(resolve, reject))
    this.#write = write
  }

  override then<A = T, B = never>(onResult?: Handler<T, A>, onFailure?: Handler<unknown, B>): Promise<A | B> {
    const { calls } = this.#write
    const next = super.then(
      onResult && ((result) => (calls.noteResult(), onResult(result))),
      onFailure && ((error) => (calls.noteFailure(this.#write, !onResult), onFailure(error))),
    )
    return onFailure ? next : this.#passOn(next)
  }

  override finally(onEnd?: (() => void) | null): Promise<T> {
    const plain = super.then((result) => (this.#write.calls.noteResult(), result))
    return this.#passOn(plain.finally(onEnd))
  }

  unwatchedThen(onResult: (() => void) | undefined, onFailure: (error: unknown) => void): void {
    void super.then(onResult, onFailure)
  }

  /** The transaction reports the write's own failure. Any other that nobody handles stays an unhandled rejection. */
  #passOn<R>(next: Promise<R>): Promise<R> {
    const reported = next.catch((error: unknown) => {
      if (error === this.#write.error) watched.unwatchedThen(undefined, () => {})
      throw error
    })
    const watched: WatchedPromise<R> = new WatchedPromise(reported, this.#write)
    return watched
  }
}
