// The owner's end of one connection. Whatever the client does, it gets a slice of each turn of the event loop, a bounded
// number of calls in flight and of unsent replies, and it holds nothing once it has stalled or gone.
import { setMaxListeners } from 'node:events'
import type { Socket } from 'node:net'
import { messageOf, SegstoreError } from '../errors.js'
import { nextTurn } from '../io/timers.js'
import { tracer } from '../trace.js'
import { FrameReader, MAX_REQUEST_JSON_BYTES } from './frames.js'
import { checkHello, dispatch, encodeReply, LONG_CALL, MAX_CALLS_IN_FLIGHT, NOTES, requestOf } from './protocol.js'
import { toFailure } from './protocol.js'
import type { CallName, Greeting, OwnerCalls, ReplicaNews, Reply, Request } from './protocol.js'

const trace = tracer('control')
const BEATS_TO_SAY_HELLO = 10
const REQUESTS_PER_TURN = 4

export interface Client {
  /** Aborted when the connection has ended. */
  readonly gone: AbortSignal
  /** Takes something for the client. It is given up after so many silent heartbeats, and taken again at the next. */
  hold(name: string, patienceBeats: number, take: () => () => void): void
  /** From now on the client gets heartbeats, by which it tells an owner that is slow from one that is stopped. */
  sendHeartbeats(news?: () => ReplicaNews | undefined): void
  /** Sends the news ahead of the next heartbeat. */
  sendNews(): void
}

export interface Owner {
  readonly greeting: Greeting
  answersFor(client: Client): OwnerCalls
}

interface Holding {
  readonly patienceBeats: number
  readonly take: () => () => void
  release?: () => void
}

export class Peer implements Client {
  private readonly ending = new AbortController()
  readonly gone: AbortSignal = this.ending.signal
  private readonly holdings = new Map<string, Holding>()
  private calls: OwnerCalls | undefined
  private callsInFlight = 0
  private silentBeats = 0
  private getsHeartbeats = false
  private news: (() => ReplicaNews | undefined) | undefined
  private readonly frames = new FrameReader(MAX_REQUEST_JSON_BYTES)

  constructor(
    private readonly socket: Socket,
    private readonly owner: Owner,
  ) {
    setMaxListeners(MAX_CALLS_IN_FLIGHT + 2, this.gone)
    socket.unref()
    socket.on('error', (error) => trace('client: %s', error.message))
    socket.on('close', () => this.hangUp())
    socket.on('data', (chunk) => this.serve(this.frames.read(chunk)))
  }

  hold(name: string, patienceBeats: number, take: () => () => void): void {
    if (this.gone.aborted || this.holdings.has(name)) return
    this.holdings.set(name, { patienceBeats, take, release: take() })
  }

  sendHeartbeats(news = this.news): void {
    this.getsHeartbeats = true
    this.news = news
  }

  sendNews(): void {
    if (this.news) this.send({ id: 0, result: this.news() })
  }

  /** Silence is counted in beats, not by the clock, so that a pause of the owner is not held against a client. */
  beat(): void {
    this.silentBeats++
    if (this.getsHeartbeats && this.socket.writableLength === 0) this.send({ id: 0, result: this.news?.() })
    if (!this.calls && this.silentBeats > BEATS_TO_SAY_HELLO) this.hangUp()
    for (const holding of this.holdings.values()) if (this.silentBeats > holding.patienceBeats) letGo(holding)
  }

  hangUp(): void {
    this.socket.destroy()
    this.ending.abort()
    this.holdings.forEach(letGo)
    this.holdings.clear()
  }

  /** Takes the requests that one chunk completes. If it must pause among them, it reads no more meanwhile. */
  private serve(messages: Iterator<unknown>): void {
    try {
      for (let count = 0; count < REQUESTS_PER_TURN && !this.socket.writableNeedDrain; count++) {
        const next = messages.next()
        if (this.gone.aborted) return
        if (next.done) return void (this.socket.isPaused() && this.socket.resume())
        this.heard()
        this.take(requestOf(next.value))
      }
      this.socket.pause()
      void this.readyForMore().then(() => this.serve(messages))
    } catch (error) {
      trace('hanging up: %s', messageOf(error))
      this.send({ id: 0, error: toFailure(error) })
      this.hangUp()
    }
  }

  private heard(): void {
    if (this.silentBeats === 0) return
    this.silentBeats = 0
    for (const holding of this.holdings.values()) holding.release ??= holding.take()
  }

  private take(request: Request): void {
    if (!this.calls) {
      checkHello(request)
      this.calls = this.owner.answersFor(this)
      this.send({ id: request.id, result: this.owner.greeting })
    } else if (request.call !== 'heartbeat') {
      void this.answer(this.calls, request)
    }
  }

  private async answer(calls: OwnerCalls, request: Request): Promise<void> {
    if (request.call !== 'commit') trace('%s', request.call)
    if (request.id === 0) return this.takeNote(calls, request)
    const count = request.call === LONG_CALL ? 0 : 1
    try {
      if ((this.callsInFlight += count) > MAX_CALLS_IN_FLIGHT) {
        throw new SegstoreError('SEGSTORE_BUSY', `${MAX_CALLS_IN_FLIGHT} calls are in flight. Wait for their replies.`)
      }
      this.send({ id: request.id, result: await dispatch(calls, request) })
    } catch (error) {
      this.send({ id: request.id, error: toFailure(error) })
    } finally {
      this.callsInFlight -= count
    }
  }

  private async takeNote(calls: OwnerCalls, request: Request): Promise<void> {
    try {
      if (NOTES.includes(request.call as CallName)) await dispatch(calls, request)
    } catch (error) {
      trace('%s failed: %s', request.call, messageOf(error))
    }
  }

  private send(reply: Reply): void {
    if (this.socket.writable) this.socket.write(encodeReply(reply))
  }

  private async readyForMore(): Promise<void> {
    await nextTurn()
    if (!this.socket.writableNeedDrain) return
    await new Promise<void>((resolve) => {
      const done = (): void => {
        this.socket.off('drain', done).off('close', done)
        resolve()
      }
      this.socket.on('drain', done).on('close', done)
    })
  }
}

function letGo(holding: Holding): void {
  holding.release?.()
  holding.release = undefined
}
