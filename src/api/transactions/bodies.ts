// Tells which transaction's body a call comes from, by its async context.
import { AsyncLocalStorage } from 'node:async_hooks'
import { monotonicMs, setTimeout } from '../../io/timers.js'
import type { Engine } from '../../store/engine.js'
import type { WriteScope } from '../scope.js'

/** Before Node 24, following contexts slows every promise of the process. So it stops after this long without a body. */
const IDLE_MS = 20
/**
 * How long a run that was undone stays known, so that work which it left behind cannot write its other half. It cannot
 * be for ever: a timer or a connection that a body happened to open keeps that context for all its life.
 */
const UNDONE_MS = 1000

const contexts = new AsyncLocalStorage<BodyRun>()
let running = 0
let neededUntilMs = 0
let isFollowing = false

/** One run of a body. Timers and sockets may keep it long after its end, so it then lets go of its attempt. */
export class BodyRun {
  #attempt: WriteScope | undefined
  /** The body of another store's transaction that this one runs in. */
  #outer: BodyRun | undefined
  #undoneUntilMs = 0

  constructor(private readonly engine: Engine) {}

  /** The run on this store that the present call comes from. */
  static of(engine: Engine): BodyRun | undefined {
    let run = isFollowing ? contexts.getStore() : undefined
    while (run && run.engine !== engine) run = run.#outer
    return run
  }

  /** Undefined once the body has ended. */
  get attempt(): WriteScope | undefined {
    return this.#attempt
  }

  get isUndone(): boolean {
    return this.#undoneUntilMs > 0 && monotonicMs() < this.#undoneUntilMs
  }

  start<T>(attempt: WriteScope, body: () => T): T {
    this.#attempt = attempt
    this.#outer = contexts.getStore()
    while (this.#outer && !this.#outer.#attempt) this.#outer = this.#outer.#outer
    running++
    followFor(IDLE_MS)
    return contexts.run(this, body)
  }

  end(): void {
    this.#attempt = undefined
    running--
    followFor(IDLE_MS)
  }

  undo(): void {
    this.#undoneUntilMs = monotonicMs() + UNDONE_MS
    followFor(UNDONE_MS)
  }
}

function followFor(durationMs: number): void {
  neededUntilMs = Math.max(neededUntilMs, monotonicMs() + durationMs)
  if (isFollowing) return
  isFollowing = true
  setTimeout(stopIfIdle, durationMs).unref()
}

function stopIfIdle(): void {
  const leftMs = neededUntilMs - monotonicMs()
  if (running > 0 || leftMs > 0) return void setTimeout(stopIfIdle, Math.max(leftMs, IDLE_MS)).unref()
  isFollowing = false
  contexts.disable()
}
