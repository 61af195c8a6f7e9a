import { once } from 'node:events'
import { connect, type Socket } from 'node:net'
import { resolve } from 'node:path'
import { hasCode, ioError, SegstoreError } from '../errors.js'
import { clearInterval, clearTimeout, setInterval, setTimeout } from '../io/timers.js'
import { tracer } from '../trace.js'
import { socketAddress, type SocketAddress } from './address.js'
import { encodeFrame, FrameReader, MAX_REPLY_JSON_BYTES, MAX_REQUEST_JSON_BYTES } from './frames.js'
import { checkReply, fromFailure, HEARTBEAT_MS, MAX_CALLS_IN_FLIGHT, PROTOCOL } from './protocol.js'
import type { CallName, Greeting, OwnerCalls, Reply } from './protocol.js'

/** What only looks goes on without the owner, rather than wait longer for one that is stopped or stuck. */
export const ANSWER_TIMEOUT_MS = 2000

const trace = tracer('control')
const HELLO_TIMEOUT_MS = 30_000
const HEARTBEAT = encodeFrame({ id: 0, call: 'heartbeat', args: [] }, MAX_REQUEST_JSON_BYTES)

interface Pending {
  resolve(result: unknown): void
  reject(error: SegstoreError): void
}

export interface ConnectOptions {
  /** How long the owner may take to answer the first request. */
  timeoutMs?: number
  /** Ends the connection. */
  signal?: AbortSignal
}

/** A connection to a store's owner. It keeps the process alive only while a call is waiting for its reply. */
export class ControlClient {
  owner!: Greeting
  private readonly ending = new AbortController()
  /** Aborted when the connection has ended, with the error that calls fail with from then on. */
  readonly gone: AbortSignal = this.ending.signal
  private readonly pending = new Map<number, Pending>()
  private readonly unsent: Buffer[] = []
  private readonly frames = new FrameReader(MAX_REPLY_JSON_BYTES)
  private heartbeat: NodeJS.Timeout | undefined
  private lastId = 0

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
    const socket = await dial(directory)
    if (!socket) return undefined
    const client = new ControlClient(resolve(directory), socket)
    const close = (): void => client.close()
    signal?.addEventListener('abort', close)
    client.gone.addEventListener('abort', () => signal?.removeEventListener('abort', close))
    if (signal?.aborted) close()
    const message = `The process that has ${directory} open does not answer. See whether it is stopped or stuck.`
    const timer = setTimeout(() => client.end(new SegstoreError('SEGSTORE_BUSY', message)), timeoutMs)
    try {
      client.owner = (await client.request('hello', [PROTOCOL])) as Greeting
      return client
    } catch (error) {
      close()
      if (hasCode(error, 'SEGSTORE_CLOSED')) return undefined
      throw error
    } finally {
      clearTimeout(timer)
    }
  }

  call<Name extends CallName>(name: Name, ...args: Parameters<OwnerCalls[Name]>): ReturnType<OwnerCalls[Name]> {
    return this.request(name, args) as ReturnType<OwnerCalls[Name]>
  }

  /** For clients that hold something of the owner's, which it takes back from those that fall silent. */
  sendHeartbeats(): void {
    if (this.gone.aborted) return
    this.heartbeat ??= setInterval(() => {
      if (this.socket.writableLength === 0) this.socket.write(HEARTBEAT)
    }, HEARTBEAT_MS).unref()
  }

  close(): void {
    this.end(new SegstoreError('SEGSTORE_CLOSED', `The connection to ${this.directory} is closed. Connect again.`))
  }

  private async request(call: string, args: unknown[]): Promise<unknown> {
    this.gone.throwIfAborted()
    trace('asking %s', call)
    const id = ++this.lastId
    this.unsent.push(encodeFrame({ id, call, args }, MAX_REQUEST_JSON_BYTES))
    return new Promise((resolve, reject) => {
      this.pending.set(id, { resolve, reject })
      this.sendWhatFits()
    })
  }

  private sendWhatFits(): void {
    while (this.unsent.length > 0 && this.pending.size - this.unsent.length < MAX_CALLS_IN_FLIGHT) {
      this.socket.write(this.unsent.shift()!)
    }
    if (this.pending.size > 0) this.socket.ref()
    else this.socket.unref()
  }

  private receive(chunk: Buffer): void {
    try {
      for (const message of this.frames.read(chunk)) this.settle(checkReply(message, 'reply'))
      this.sendWhatFits()
    } catch (error) {
      this.end(ioError(error, `talk to the owner of ${this.directory}`))
    }
  }

  private settle({ id, result, error }: Reply): void {
    if (id === 0 && error) throw fromFailure(error)
    const pending = this.pending.get(id)
    this.pending.delete(id)
    if (error) pending?.reject(fromFailure(error))
    else pending?.resolve(result)
  }

  private end(reason: SegstoreError): void {
    clearInterval(this.heartbeat)
    this.socket.destroy()
    this.ending.abort(reason)
    for (const pending of this.pending.values()) pending.reject(reason)
    this.pending.clear()
    this.unsent.length = 0
  }
}

async function dial(directory: string): Promise<Socket | undefined> {
  let address: SocketAddress | undefined
  try {
    address = socketAddress(directory)
    const socket = connect({ path: address.path })
    await once(socket, 'connect')
    return socket
  } catch (error) {
    // EAGAIN: the owner has more connections waiting than it can take.
    if (hasCode(error, 'ENOENT', 'ENOTDIR', 'ENOTSOCK', 'ECONNREFUSED', 'ECONNRESET', 'EAGAIN')) return undefined
    throw ioError(error, `reach the owner of ${directory}`, 'Run this as the user that the store belongs to.')
  } finally {
    address?.release()
  }
}
