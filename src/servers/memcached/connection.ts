// One client, of either protocol. Invariants:
// - Requests take effect, and are answered, as if they came one by one. A change is answered once it is committed.
// - Changes that follow one another share a commit. Any other request waits for them, so it sees them.
// - While a request waits, no more are read; while replies are not being read, no more are served.
// - It serves a pipeline only while the turn has time left.
import type { Socket } from 'node:net'
import { hasCode, messageOf } from '../../errors.js'
import { clearTimeout, setImmediate, setTimeout } from '../../io/timers.js'
import type { TurnBudget } from '../../io/turns.js'
import { tracer } from '../../trace.js'
import { ByteQueue } from '../byte-queue.js'
import { BinaryReader, REQUEST_MAGIC } from './binary/reader.js'
import type { Cache } from './cache.js'
import type { Item } from './items.js'
import { Output } from './output.js'
import type { Change, Outcome, Request, RequestReader, Retrieval } from './request.js'
import type { Stats } from './stats.js'
import { TextReader } from './text/reader.js'

const trace = tracer('memcached')

const SEND_AT_BYTES = 256 * 1024
const MOST_CHANGES_IN_FLIGHT = 128

/** What all connections share. */
export interface Services {
  readonly cache: Cache
  readonly stats: Stats
  readonly budget: TurnBudget
  /** How long a client may leave its replies unread. */
  readonly stallMs: number
  readonly onError: (error: unknown) => void
}

/** What must happen before the connection goes on. It never rejects. */
type Wait = Promise<void> | undefined

export class Connection {
  private readonly input = new ByteQueue()
  private readonly output = new Output()
  /** The first byte tells the protocol. */
  private reader: RequestReader | undefined
  /** Read, and not yet answered or started. */
  private request: Request | undefined
  private keysServed = 0
  /** The replies of the changes in flight. */
  private changes: Promise<string>[] = []
  /** A `set` that is refused goes on to remove the old item, so no later change to its key may start before it ends. */
  private readonly keysBeingSet = new Set<string>()
  private isWaiting = false
  private isSendScheduled = false
  private inputEnded = false
  private closing = false

  constructor(
    private readonly socket: Socket,
    private readonly services: Services,
  ) {
    socket.on('data', (chunk: Buffer) => this.receive(chunk))
    socket.on('end', () => {
      this.inputEnded = true
      if (!this.isWaiting) this.serve()
    })
    socket.on('timeout', () => socket.destroy(new Error('the client does not read its replies')))
    socket.on('error', (error) => trace('dropped a client: %s', error.message))
  }

  private receive(chunk: Buffer): void {
    if (this.closing) return
    const { stats, cache } = this.services
    stats.counters.bytes_read += chunk.length
    this.input.push(chunk)
    this.reader ??= new (chunk[0] === REQUEST_MAGIC ? BinaryReader : TextReader)(this.input, cache.maxValueBytes)
    if (this.isWaiting) this.socket.pause()
    else this.serve()
  }

  /** Serves requests until there are none, or until one has to wait. Most retrievals need no promise. */
  private readonly serve = (): void => {
    const hasWaited = this.isWaiting
    let wait: Wait
    while (!wait && !this.closing && !this.socket.destroyed) {
      if (this.output.bytes >= SEND_AT_BYTES) this.send()
      if (this.socket.writableNeedDrain) wait = this.drained()
      else if ((this.request ??= this.reader?.next())) wait = this.paced(this.step(this.request))
      else break
    }
    if (this.changes.length > 0) wait ??= this.collectChanges()
    this.isWaiting = wait !== undefined
    if (wait) return void wait.then(this.serve)
    if (this.closing || this.inputEnded) return this.close()
    this.socket.resume()
    if (hasWaited) this.send()
    else this.sendAtEndOfTurn()
  }

  /** Takes a request one step on, or gives what it has to wait for first. */
  private step(request: Request): Wait {
    if (this.changes.length > 0 && !this.mayJoinChanges(request)) return this.collectChanges()
    if (!('replies' in request)) {
      this.closing = request.kind === 'close'
      return this.finish(request.reply)
    }
    const flushing = this.keysServed === 0 ? this.services.cache.flusher.catchUp() : undefined
    if (flushing) {
      const fail = (error: unknown): Wait => this.finish(request.replies.outcome(this.outcomeOf(error)))
      return Promise.allSettled([this.collectChanges(), flushing]).then(() => flushing.catch(fail))
    }
    if (request.kind === 'retrieve') return this.retrieveKey(request)
    if (request.kind !== 'stats') return this.startChange(request)
    return this.finish(this.services.stats.reply(request.group, request.replies))
  }

  /** Adds the next turn to a wait, if this one is spent and there is more to do. */
  private paced(wait: Wait): Wait {
    const turn = this.request || this.input.length > 0 ? this.services.budget.overdue() : undefined
    return wait && turn ? wait.then(() => turn) : (wait ?? turn)
  }

  private finish(reply: string): undefined {
    this.output.addText(reply)
    this.request = undefined
    this.keysServed = 0
  }

  private mayJoinChanges(request: Request): boolean {
    return 'key' in request && this.changes.length < MOST_CHANGES_IN_FLIGHT && !this.keysBeingSet.has(request.key)
  }

  private startChange(change: Change): Wait {
    const { replies } = change
    const succeed = (outcome: Outcome): string => replies.outcome(outcome)
    const fail = (error: unknown): string => replies.outcome(this.outcomeOf(error))
    this.changes.push(this.services.cache.change(change).then(succeed, fail))
    if (change.kind === 'store' && change.command === 'set') this.keysBeingSet.add(change.key)
    this.finish('')
    return standsAlone(change) ? this.collectChanges() : undefined
  }

  private async collectChanges(): Promise<void> {
    const { changes } = this
    this.changes = []
    this.keysBeingSet.clear()
    for (const reply of changes) this.output.addText(await reply)
  }

  private retrieveKey(request: Retrieval): Wait {
    const { cache } = this.services
    const { keys, withCas, exptime } = request
    const key = keys[this.keysServed]
    try {
      const found = exptime === undefined ? cache.get(key, withCas) : cache.getAndTouch(key, exptime)
      if (!(found instanceof Promise)) return this.answerKey(request, found)
      return found.then(
        (item) => this.answerKey(request, item),
        (error: unknown) => this.failKey(request, error),
      )
    } catch (error) {
      return this.failKey(request, error)
    }
  }

  private answerKey({ keys, replies }: Retrieval, item: Item | undefined): undefined {
    const { output } = this
    const key = keys[this.keysServed++]
    if (item) {
      output.addText(replies.hit(key, item))
      output.addData(item.data)
      output.addText(replies.afterData)
    } else output.addText(replies.miss(key))
    if (this.keysServed === keys.length) this.finish(replies.end)
  }

  /**
   * An item that cannot be read counts as a miss if other keys were asked for too. An error in the middle would end the
   * reply in a way that clients do not expect.
   */
  private failKey(request: Retrieval, error: unknown): undefined {
    const outcome = this.outcomeOf(error)
    if (request.keys.length > 1) this.answerKey(request, undefined)
    else this.finish(request.replies.outcome(outcome))
  }

  private outcomeOf(error: unknown): Outcome {
    this.services.stats.counters.store_errors++
    this.services.onError(error)
    if (hasCode(error, 'SEGSTORE_TOO_LARGE')) return { status: 'too large' }
    if (hasCode(error, 'SEGSTORE_FULL')) return { status: 'no room' }
    return { status: 'failed', text: messageOf(error).replace(/[^ -~]/g, '?') }
  }

  private send(): void {
    if (this.output.bytes === 0 || !this.socket.writable) return
    this.services.stats.counters.bytes_written += this.output.bytes
    this.output.sendTo(this.socket)
  }

  /** Replies to all clients then go out together, which wakes a process that has many connections less often. */
  private sendAtEndOfTurn(): void {
    if (this.isSendScheduled || this.output.bytes === 0) return
    this.isSendScheduled = true
    setImmediate(() => {
      this.isSendScheduled = false
      this.send()
    })
  }

  private drained(): Promise<void> {
    const { socket } = this
    return new Promise((resolve) => {
      const done = (): void => {
        socket.setTimeout(0).off('drain', done).off('close', done)
        resolve()
      }
      socket.setTimeout(this.services.stallMs).on('drain', done).on('close', done)
    })
  }

  /** What the client still sends is read and dropped. Closing with it unread could lose the last replies. */
  private close(): void {
    const { socket } = this
    this.closing = true
    if (!socket.writable) return
    this.send()
    socket.setTimeout(this.services.stallMs).resume()
    socket.end(() => {
      const lingering = setTimeout(() => socket.destroy(), this.services.stallMs).unref()
      socket.on('close', () => clearTimeout(lingering))
    })
  }
}

/** A short command that rewrites a whole item, or all of them. A pipeline of these would queue without bound. */
function standsAlone(change: Change): boolean {
  if (change.kind === 'store') return change.command === 'append' || change.command === 'prepend'
  return change.kind === 'touch' || change.kind === 'flush'
}
