// One client. Invariants:
// - Replies go out in the order of the requests, and a change is answered only once it is committed.
// - Changes that follow one another share a commit. Any other request waits for them, so it sees them.
// - While requests are being served, no more are read; while replies are not being read, none are served.
import type { Socket } from 'node:net'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { hasCode, messageOf } from '../../errors.js'
import { tracer } from '../../trace.js'
import { TOO_LARGE, type Cache } from './cache.js'
import type { Item } from './items.js'
import { RequestReader } from './request-reader.js'
import type { Change, Request, Retrieval } from './request.js'
import type { Stats } from './stats.js'

const trace = tracer('memcached')

const SEND_AT_BYTES = 256 * 1024

export interface Services {
  readonly cache: Cache
  readonly stats: Stats
  /** How long a client may leave its replies unread. */
  readonly stallMs: number
}

export class Connection {
  private readonly reader: RequestReader
  private changes: Promise<string>[] = []
  /** Replies not yet sent, in latin1. */
  private output = ''
  private serving = false
  private inputEnded = false
  private closing = false

  constructor(
    private readonly socket: Socket,
    private readonly services: Services,
  ) {
    this.reader = new RequestReader(services.cache.maxValueBytes)
    socket.on('data', (chunk: Buffer) => this.receive(chunk))
    socket.on('end', () => {
      this.inputEnded = true
      if (!this.serving) void this.serve()
    })
    socket.on('timeout', () => socket.destroy(new Error('the client does not read its replies')))
    socket.on('error', (error) => trace('dropped a client: %s', error.message))
  }

  private receive(chunk: Buffer): void {
    if (this.closing) return
    this.services.stats.counters.bytes_read += chunk.length
    this.reader.push(chunk)
    if (this.serving) this.socket.pause()
    else void this.serve()
  }

  private async serve(): Promise<void> {
    this.serving = true
    let turnEnded = false
    while (!this.closing) {
      const request = this.reader.next()
      if (request) {
        const waiting = this.dispatch(request)
        if (waiting) await waiting
        if (this.output.length >= SEND_AT_BYTES) await this.sendAndWait()
      } else if (this.changes.length > 0) {
        await this.collectChanges()
        turnEnded = true
      } else if (this.output === '') break
      else if (!turnEnded) {
        // Replies to all clients go out together at the end of the turn, which wakes their readers less often.
        await nextTurn()
        turnEnded = true
      } else if (!this.send()) await this.drained()
    }
    this.serving = false
    if (this.closing || this.inputEnded) this.close()
    else this.socket.resume()
  }

  /** Gives a promise if the next request has to wait. The common ones do not. */
  private dispatch(request: Request): Promise<void> | undefined {
    const flushing = this.services.cache.flusher.catchUp()
    if ('noreply' in request) return this.startChange(request, flushing)
    if (flushing || this.changes.length > 0) return this.answerAfter(flushing, request)
    return this.answer(request)
  }

  private startChange(change: Change, flushing: Promise<void> | undefined): Promise<void> | undefined {
    const { cache } = this.services
    const done = flushing ? flushing.then(() => cache.change(change)) : cache.change(change)
    this.changes.push(change.noreply ? done.then(silence, silence) : done.then(endLine, failure))
    return flushing || standsAlone(change) ? this.collectChanges() : undefined
  }

  private async collectChanges(): Promise<void> {
    const replies = await Promise.all(this.changes.splice(0))
    this.output += replies.join('')
  }

  private async answerAfter(flushing: Promise<void> | undefined, request: Exclude<Request, Change>): Promise<void> {
    const [, flush] = await Promise.allSettled([this.collectChanges(), flushing])
    if (flush.status === 'rejected' && request.kind === 'retrieve') this.output += failure(flush.reason)
    else await this.answer(request)
  }

  private answer(request: Exclude<Request, Change>): Promise<void> | undefined {
    try {
      if (request.kind === 'retrieve') return this.retrieve(request)
      this.output += request.kind === 'stats' ? this.services.stats.reply(request.group) : request.reply
      this.closing ||= request.kind === 'close'
    } catch (error) {
      this.output += failure(error)
    }
    return undefined
  }

  private async retrieve({ keys, withCas, exptime }: Retrieval): Promise<void> {
    const { cache } = this.services
    try {
      for (const key of keys) {
        const found = exptime === undefined ? cache.get(key, withCas) : cache.getAndTouch(key, exptime)
        const item = found instanceof Promise ? await found : found
        if (item) this.output += valueBlock(key, item, withCas)
        if (this.output.length >= SEND_AT_BYTES) await this.sendAndWait()
        if (this.closing) return
      }
      this.output += 'END\r\n'
    } catch (error) {
      this.output += failure(error)
    }
  }

  /** Returns whether the client is keeping up. */
  private send(): boolean {
    const { socket, output } = this
    this.output = ''
    this.closing ||= socket.destroyed
    this.services.stats.counters.bytes_written += output.length
    return socket.destroyed || socket.write(output, 'latin1')
  }

  /** Lets other clients have a turn, too. */
  private async sendAndWait(): Promise<void> {
    if (!this.send()) await this.drained()
    await nextTurn()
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

  private close(): void {
    this.closing = true
    if (this.output !== '') this.send()
    this.socket.setTimeout(this.services.stallMs).destroySoon()
  }
}

/** A short command that rewrites a whole item, or all of them. A pipeline of these would queue without bound. */
function standsAlone(change: Change): boolean {
  if (change.kind === 'store') return change.command === 'append' || change.command === 'prepend'
  return change.kind === 'touch' || change.kind === 'flush'
}

function valueBlock(key: string, { flags, data, cas }: Item, withCas: boolean): string {
  return `VALUE ${key} ${flags} ${data.length}${withCas ? ` ${cas}` : ''}\r\n${data.toString('latin1')}\r\n`
}

const endLine = (reply: string): string => `${reply}\r\n`
const silence = (): string => ''

function failure(error: unknown): string {
  trace('%O', error)
  // Clients know these two by their words.
  if (hasCode(error, 'SEGSTORE_TOO_LARGE')) return endLine(TOO_LARGE)
  if (hasCode(error, 'SEGSTORE_FULL')) return endLine('SERVER_ERROR out of memory storing object')
  return endLine(`SERVER_ERROR ${messageOf(error).replace(/[^ -~]/g, '?')}`)
}
