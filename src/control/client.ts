import type { Socket } from 'node:net'
import { resolve } from 'node:path'
import { hasCode, ioError, SegstoreError } from '../errors.js'
import { clearInterval, monotonicMs, setInterval } from '../io/timers.js'
import { tracer } from '../trace.js'
import { dial } from './dial.js'
import { FrameReader, MAX_REPLY_JSON_BYTES } from './frames.js'
import {
  encodeRequest,
  fromFailure,
  HEARTBEAT_MS,
  LONG_CALL,
  MAX_CALLS_IN_FLIGHT,
  otherRelease,
  PROTOCOL_VERSION,
  replyOf,
} from './protocol.js'
import type { CallName, Greeting, OwnerCalls, ReplicaNews, Reply, Request } from './protocol.js'

/** What only looks goes on without the owner, rather than wait longer for one that is stopped or stuck. */
export const ANSWER_TIMEOUT_MS = 2000

const trace = tracer('control')
const HELLO_TIMEOUT_MS = 30_000
const MOST_UNREAD_BYTES = 8 * 2 ** 20
const HEARTBEAT = encodeRequest({ id: 0, call: 'heartbeat', args: [] })

interface Pending {
  resolve(result: unknown): void
  reject(error: SegstoreError): void
}

export interface ConnectOptions {
  /** How long the owner may take to answer the first request. */
  timeoutMs?: number
  /** Ends the connection. */
  signal?: AbortSignal | undefined
  /** Another way to the owner than the store's socket. */
  dial?: ((directory: string) => Promise<Socket | undefined>) | undefined
}

/** A connection to a store's owner. It keeps the process alive only while a call is waiting for its reply. */
export class ControlClient {
  owner!: Greeting
  /** From the owner's last heartbeat. */
  news: (ReplicaNews & { heardAtMs: number }) | undefined
  private readonly ending = new AbortController()
  /** Aborted when the connection has ended, with the error that calls fail with from then on. */
  readonly gone: AbortSignal = this.ending.signal
  private readonly pending = new Map<number, Pending>()
  private readonly unsent: Buffer[] = []
  private readonly frames = new FrameReader(MAX_REPLY_JSON_BYTES)
  private heartbeat: NodeJS.Timeout | undefined
  private lastId = 0
  private longCalls = 0
  private patienceBeats = Infinity
  private silentBeats = 0

  private constructor(
    readonly directory: string,
    private readonly socket: Socket,
  ) {
    const message = `The process that had ${directory} open has closed it or ended. Connect again once it is back.`
    const lost = (): void => this.end(new SegstoreError('SEGSTORE_CLOSED', message))
    socket.on('error', lost).on('close', lost)
    socket.on('data', (chunk) => this.receive(chunk))
  }

  /** Resolves to undefined if no owner is listening. */
  static async connect(directory: string, options: ConnectOptions = {}): Promise<ControlClient | undefined> {
    const { timeoutMs = HELLO_TIMEOUT_MS, signal } = options
    const socket = await (options.dial ?? dial)(directory, timeoutMs, signal)
    if (!socket) return undefined
    const client = new ControlClient(resolve(directory), socket)
    const close = (): void => client.close()
    signal?.addEventListener('abort', close)
    client.gone.addEventListener('abort', () => signal?.removeEventListener('abort', close))
    if (signal?.aborted) close()
    const message = `The process that has ${directory} open does not answer. See whether it is stopped or stuck.`
    // Counted in steps, so that a pause of this process is not held against the owner.
    let steps = Math.ceil(timeoutMs / HEARTBEAT_MS)
    const giveUp = (): void => client.end(new SegstoreError('SEGSTORE_BUSY', message))
    const timer = setInterval(() => --steps === 0 && giveUp(), timeoutMs / steps)
    try {
      client.owner = (await client.request('hello', [PROTOCOL_VERSION])) as Greeting
      return client
    } catch (error) {
      close()
      if (hasCode(error, 'SEGSTORE_CLOSED')) return undefined
      throw hasCode(error, 'SEGSTORE_INVALID') ? otherRelease() : error
    } finally {
      clearInterval(timer)
    }
  }

  call<Name extends CallName>(name: Name, ...args: Parameters<OwnerCalls[Name]>): ReturnType<OwnerCalls[Name]> {
    return this.request(name, args) as ReturnType<OwnerCalls[Name]>
  }

  /** Sends one of `NOTES`. Returns false, having sent nothing, if the owner has much left to read. */
  note<Name extends CallName>(name: Name, ...args: Parameters<OwnerCalls[Name]>): boolean {
    if (this.gone.aborted || this.socket.writableLength > MOST_UNREAD_BYTES) return false
    this.socket.write(encodeRequest({ id: 0, call: name, args }))
    return true
  }

  /** Whether all that has been asked has left this process, and so reaches the owner even if the event loop stands still. */
  get hasSentAll(): boolean {
    return this.unsent.length === 0 && this.socket.writableLength === 0
  }

  /** Whether the owner has been silent for too long. Until it speaks again, calls fail at once. */
  get isSilent(): boolean {
    return this.silentBeats >= this.patienceBeats
  }

  /** For an owner that has said that it is closing: waits as for a reply, until it hangs up. */
  async untilGone(): Promise<void> {
    try {
      await this.expectReply(++this.lastId)
    } catch (error) {
      if (!this.gone.aborted) throw error
    }
  }

  /**
   * For clients that hold something of the owner's, which it takes back from those that fall silent. With
   * `patienceBeats`, the owner sends heartbeats too, and calls fail once it has missed that many.
   */
  sendHeartbeats(patienceBeats = Infinity): void {
    if (this.gone.aborted) return
    this.patienceBeats = patienceBeats
    this.heartbeat ??= setInterval(() => {
      if (this.socket.writableLength === 0) this.socket.write(HEARTBEAT)
      if (++this.silentBeats >= this.patienceBeats) this.failPending(this.silence())
    }, HEARTBEAT_MS).unref()
  }

  close(): void {
    this.end(new SegstoreError('SEGSTORE_CLOSED', `The connection to ${this.directory} is closed. Connect again.`))
  }

  private request(call: string, args: unknown[]): Promise<unknown> {
    if (call !== 'commit') trace('asking %s', call)
    const id = ++this.lastId
    const reply = this.expectReply(id, { id, call, args })
    if (call !== LONG_CALL) return reply
    this.longCalls++
    this.sendWhatFits()
    return reply.finally(() => this.longCalls--)
  }

  private expectReply(id: number, request?: Request): Promise<unknown> {
    return new Promise((resolve, reject) => {
      this.gone.throwIfAborted()
      if (this.isSilent) throw this.silence()
      if (request) this.unsent.push(encodeRequest(request))
      this.pending.set(id, { resolve, reject })
      this.sendWhatFits()
    })
  }

  private silence(): SegstoreError {
    const who = `Process ${this.owner.pid}, which owns ${this.directory},`
    const problem = `${who} has not answered for ${(this.patienceBeats * HEARTBEAT_MS) / 1000} seconds.`
    return new SegstoreError('SEGSTORE_BUSY', `${problem} It is stopped or stuck: continue it, or end it.`)
  }

  private sendWhatFits(): void {
    while (this.unsent.length > 0 && this.pending.size - this.unsent.length - this.longCalls < MAX_CALLS_IN_FLIGHT) {
      this.socket.write(this.unsent.shift()!)
    }
    if (this.pending.size > 0) this.socket.ref()
    else this.socket.unref()
  }

  private receive(chunk: Buffer): void {
    this.silentBeats = 0
    try {
      for (const message of this.frames.read(chunk)) this.settle(replyOf(message))
      this.sendWhatFits()
    } catch (error) {
      this.end(ioError(error, `talk to the owner of ${this.directory}`))
    }
  }

  private settle({ id, result, error }: Reply): void {
    if (id === 0 && error) throw fromFailure(error)
    if (id === 0) this.news = result ? { ...(result as ReplicaNews), heardAtMs: monotonicMs() } : undefined
    const pending = this.pending.get(id)
    this.pending.delete(id)
    if (error) pending?.reject(fromFailure(error))
    else pending?.resolve(result)
  }

  private end(reason: SegstoreError): void {
    clearInterval(this.heartbeat)
    this.socket.destroy()
    this.ending.abort(reason)
    this.failPending(reason)
  }

  private failPending(reason: SegstoreError): void {
    for (const pending of this.pending.values()) pending.reject(reason)
    this.pending.clear()
    this.unsent.length = 0
    if (!this.gone.aborted) this.socket.unref()
  }
}
