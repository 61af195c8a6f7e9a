import type { Socket } from 'node:net'
import { ByteQueue } from '../byte-queue.js'

const READ_AHEAD_BYTES = 256 * 1024

/** The client has nothing more to say, or said something that cannot be answered. */
export class Hangup extends Error {}

/** A socket's bytes, in the lengths asked for. The socket is paused while nobody takes them. */
export class Input {
  private readonly queue = new ByteQueue()
  private ended = false
  private onChange: (() => void) | undefined

  constructor(private readonly socket: Socket) {
    socket.on('data', (chunk: Buffer) => {
      if (this.ended) return
      this.queue.push(chunk)
      this.onChange?.()
      if (this.queue.length >= READ_AHEAD_BYTES) socket.pause()
    })
    socket.on('end', () => this.end()).on('close', () => this.end())
  }

  get isEmpty(): boolean {
    return this.queue.length === 0
  }

  /** What has arrived can still be read. */
  end(): void {
    this.ended = true
    this.onChange?.()
  }

  /** `allocate` gives the memory for bytes that did not arrive in one piece. */
  read(length: number, allocate?: (bytes: number) => Buffer): Promise<Buffer> {
    return new Promise((resolve, reject) => {
      const check = (): void => {
        const bytes = this.queue.take(length, allocate)
        this.onChange = bytes || this.ended ? undefined : check
        if (bytes) resolve(bytes)
        else if (this.ended) reject(new Hangup('the connection ended'))
        else this.socket.resume()
      }
      check()
    })
  }
}
