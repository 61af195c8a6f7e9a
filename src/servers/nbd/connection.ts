// One client. Its requests run side by side and are answered as they finish. While it has too much in flight, or
// does not take its replies, nothing more is read from it: a client can hold up only itself.
import type { Socket } from 'node:net'
import { messageOf } from '../../errors.js'
import { tracer } from '../../trace.js'
import { execute, type Device } from './device.js'
import { negotiate } from './handshake.js'
import { Hangup, Input } from './input.js'
import { COMMAND, decodeRequest, ERROR, MAX_PAYLOAD_BYTES, REQUEST_BYTES, simpleReply } from './protocol.js'
import type { Request } from './protocol.js'

const trace = tracer('nbd')

const MAX_REQUESTS_IN_FLIGHT = 128
const MAX_BYTES_IN_FLIGHT = 4 * 1024 * 1024
const HANDSHAKE_TIMEOUT_MS = 30_000
/** How long a client that is being left may go without taking any of its last replies. */
const LINGER_MS = 5000

export class Connection {
  /** Resolves once every request taken has been carried out, and the socket is closed. */
  readonly finished: Promise<void>
  private readonly input: Input
  private requestsInFlight = 0
  private bytesInFlight = 0
  private stopping = false
  private onProgress: (() => void) | undefined

  constructor(
    private readonly socket: Socket,
    private readonly device: Device,
  ) {
    this.input = new Input(socket)
    socket.on('error', (error) => trace('socket: %s', error.message))
    socket.on('drain', () => this.onProgress?.()).on('close', () => this.stop())
    this.finished = this.run()
  }

  /** Takes no more requests. */
  stop(): void {
    this.stopping = true
    this.input.end()
    this.onProgress?.()
  }

  private async run(): Promise<void> {
    const { socket } = this
    const closed = new Promise((resolve) => socket.once('close', resolve))
    const tooSlow = setTimeout(() => socket.destroy(), HANDSHAKE_TIMEOUT_MS)
    try {
      await negotiate(socket, this.input, this.device).finally(() => clearTimeout(tooSlow))
      await this.takeRequests()
    } catch (error) {
      if (error instanceof Hangup) trace('leaving a client: %s', messageOf(error))
      else this.device.onError(error)
    }
    while (this.requestsInFlight > 0) await this.progress()
    this.input.end()
    socket.pause().setTimeout(LINGER_MS, () => socket.destroy())
    socket.end(() => socket.destroy())
    await closed
  }

  private async takeRequests(): Promise<void> {
    const { input } = this
    for (;;) {
      while (!this.stopping && this.isBusy()) await this.progress()
      if (this.stopping) return
      const request = decodeRequest(input.take(REQUEST_BYTES) ?? (await input.read(REQUEST_BYTES)))
      if (request === undefined) throw new Hangup('a malformed request')
      if (request.command === COMMAND.disconnect) return
      if (request.command !== COMMAND.write) this.start(request)
      else if (request.length > MAX_PAYLOAD_BYTES) return this.send(simpleReply(request, ERROR.EINVAL))
      else this.start(request, input.take(request.length) ?? (await input.read(request.length)))
    }
  }

  private isBusy(): boolean {
    const heldBytes = this.bytesInFlight + this.socket.writableLength
    return this.requestsInFlight >= MAX_REQUESTS_IN_FLIGHT || heldBytes >= MAX_BYTES_IN_FLIGHT
  }

  private progress(): Promise<void> {
    return new Promise((resolve) => (this.onProgress = resolve))
  }

  private start(request: Request, payload?: Buffer): void {
    this.requestsInFlight++
    this.bytesInFlight += request.length
    void execute(this.device, request, payload).then((reply) => {
      this.send(reply)
      this.requestsInFlight--
      this.bytesInFlight -= request.length
      this.onProgress?.()
    })
  }

  /** Replies that are ready together leave in one system call. */
  private send(reply: Buffer): void {
    const { socket } = this
    if (!socket.writable) return
    if (socket.writableCorked === 0) {
      socket.cork()
      process.nextTick(() => socket.uncork())
    }
    socket.write(reply)
  }
}
