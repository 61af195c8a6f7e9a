import type { Socket } from 'node:net'

const READ_AHEAD_BYTES = 256 * 1024

/** The client has nothing more to say, or said something that cannot be answered. */
export class Hangup extends Error {}

/** A socket's bytes, in the lengths asked for. The socket is paused while nobody takes them. */
export class Input {
  private readonly chunks: Buffer[] = []
  private takenOfFirst = 0
  private availableBytes = 0
  private wantedBytes = 0
  private ended = false
  private wake: (() => void) | undefined

  constructor(private readonly socket: Socket) {
    socket.on('data', (chunk: Buffer) => {
      if (this.ended) return
      this.chunks.push(chunk)
      this.availableBytes += chunk.length
      if (this.availableBytes >= this.wantedBytes + READ_AHEAD_BYTES) socket.pause()
      if (this.availableBytes >= this.wantedBytes) this.wake?.()
    })
    socket.on('end', () => this.end()).on('close', () => this.end())
  }

  /** What has arrived can still be taken. */
  end(): void {
    this.ended = true
    this.wake?.()
  }

  /** The next bytes, if they have all arrived. */
  take(length: number): Buffer | undefined {
    if (length > this.availableBytes) return undefined
    if (length === 0) return Buffer.alloc(0)
    this.availableBytes -= length
    const first = this.takeFromFirst(length)
    if (first.length === length) return first
    const parts = [first]
    for (let left = length - first.length; left > 0; left -= parts[parts.length - 1].length) {
      parts.push(this.takeFromFirst(left))
    }
    return Buffer.concat(parts, length)
  }

  async read(length: number): Promise<Buffer> {
    if (length > this.availableBytes && !this.ended) {
      this.wantedBytes = length
      this.socket.resume()
      await new Promise<void>((resolve) => (this.wake = resolve))
      this.wake = undefined
      this.wantedBytes = 0
    }
    const bytes = this.take(length)
    if (bytes === undefined) throw new Hangup('the connection ended')
    return bytes
  }

  private takeFromFirst(atMost: number): Buffer {
    const part = this.chunks[0].subarray(this.takenOfFirst, this.takenOfFirst + atMost)
    this.takenOfFirst += part.length
    if (this.takenOfFirst === this.chunks[0].length) {
      this.chunks.shift()
      this.takenOfFirst = 0
    }
    return part
  }
}
