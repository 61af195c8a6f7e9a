// One client. Invariants:
// - Its requests run side by side, and are answered as they finish. One that overlaps an earlier one waits for it,
//   unless both only read, so the disk behaves as if they ran in the order in which they came.
// - While it has too much in flight, or does not take its replies, nothing more is read from it.
// - It starts requests only while the turn has time left. So a client can hold up only itself.
import type { Socket } from 'node:net'
import { messageOf } from '../../errors.js'
import { clearTimeout, setTimeout } from '../../io/timers.js'
import type { TurnBudget } from '../../io/turns.js'
import { tracer } from '../../trace.js'
import type { BufferPool } from './buffer-pool.js'
import { type Device, Export } from './device.js'
import { negotiate } from './handshake.js'
import { Hangup, Input } from './input.js'
import { COMMAND, decodeRequest, MAX_PAYLOAD_BYTES, type Request, REQUEST_BYTES } from './protocol.js'

const trace = tracer('nbd')

const MAX_REQUESTS_IN_FLIGHT = 128
const MAX_BYTES_IN_FLIGHT = 4 * 1024 * 1024
const HANDSHAKE_TIMEOUT_MS = 30_000
/** How long a client that is being left may go without taking any of its last replies. */
const LINGER_MS = 5000

/** What all connections share. */
export interface Services {
  readonly device: Device
  readonly budget: TurnBudget
  readonly pool: BufferPool
}

interface Running {
  readonly request: Request
  readonly answered: Promise<void>
}

export class Connection {
  /** Resolves once every request taken has been carried out, and the socket is closed. */
  readonly finished: Promise<void>
  private readonly input: Input
  private readonly running: Running[] = []
  private bytesInFlight = 0
  private stopping = false
  private onProgress: (() => void) | undefined

  constructor(
    private readonly socket: Socket,
    private readonly services: Services,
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
    const { device, pool } = this.services
    const closed = new Promise((resolve) => socket.once('close', resolve))
    const tooSlow = setTimeout(() => socket.destroy(), HANDSHAKE_TIMEOUT_MS)
    try {
      const terms = await negotiate(socket, this.input, device).finally(() => clearTimeout(tooSlow))
      await this.takeRequests(new Export(device, terms, pool))
    } catch (error) {
      if (error instanceof Hangup) trace('leaving a client: %s', messageOf(error))
      else device.onError(error)
    }
    while (this.running.length > 0) await this.progress()
    this.input.end()
    socket.pause().setTimeout(LINGER_MS, () => socket.destroy())
    socket.end(() => socket.destroy())
    await closed
  }

  private async takeRequests(disk: Export): Promise<void> {
    const { input } = this
    const { budget, pool } = this.services
    for (;;) {
      while (!this.stopping && this.isBusy()) await this.progress()
      const turn = input.isEmpty ? undefined : budget.overdue()
      if (turn) await turn
      if (this.stopping) return
      const request = decodeRequest(await input.read(REQUEST_BYTES))
      if (request === undefined) throw new Hangup('a malformed request')
      if (request.command === COMMAND.disconnect) return
      if (request.command !== COMMAND.write) this.start(disk, request)
      // It is refused. Its payload is not read, so no later request can be.
      else if (request.length > MAX_PAYLOAD_BYTES) return this.start(disk, request)
      else this.start(disk, request, await input.read(request.length, pool.allocate))
    }
  }

  private isBusy(): boolean {
    const heldBytes = this.bytesInFlight + this.socket.writableLength
    return this.running.length >= MAX_REQUESTS_IN_FLIGHT || heldBytes >= MAX_BYTES_IN_FLIGHT
  }

  private progress(): Promise<void> {
    return new Promise((resolve) => (this.onProgress = resolve))
  }

  private start(disk: Export, request: Request, payload?: Buffer): void {
    const earlier = this.running.filter((other) => mustFollow(request, other.request)).map(({ answered }) => answered)
    const execute = (): Promise<Buffer> => disk.execute(request, payload)
    const heldBytes = request.command === COMMAND.read || payload ? request.length : 0
    const answered = (earlier.length > 0 ? Promise.all(earlier).then(execute) : execute()).then((reply) => {
      this.send(reply)
      if (payload) this.services.pool.release(payload)
      this.running.splice(this.running.indexOf(entry), 1)
      this.bytesInFlight -= heldBytes
      this.onProgress?.()
    })
    const entry = { request, answered }
    this.running.push(entry)
    this.bytesInFlight += heldBytes
  }

  /** Replies that are ready together leave in one system call. */
  private send(reply: Buffer): void {
    const { socket } = this
    if (!socket.writable) return
    if (socket.writableCorked === 0) {
      socket.cork()
      process.nextTick(() => socket.uncork())
    }
    socket.write(reply, () => this.services.pool.release(reply))
  }
}

const changes = ({ command }: Request): boolean =>
  command === COMMAND.write || command === COMMAND.trim || command === COMMAND.writeZeroes

function mustFollow(request: Request, earlier: Request): boolean {
  if (request.command === COMMAND.flush) return changes(earlier)
  const overlaps = request.offset < earlier.offset + earlier.length && earlier.offset < request.offset + request.length
  return overlaps && (changes(request) || changes(earlier))
}
