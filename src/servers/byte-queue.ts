const LF = 0x0a
const NOTHING = Buffer.alloc(0)

/** What a socket has delivered and a parser has yet to take. No byte is copied more than once. */
export class ByteQueue {
  private readonly chunks: Buffer[] = []
  /** How much of the first chunk has been taken. */
  private position = 0
  private queuedBytes = 0
  /** A run of bytes that spans chunks is copied here as they come, so that no turn has to copy all of it. */
  private gathering: Buffer | undefined
  private gatheredBytes = 0

  /** Not counting what an unfinished `take` has gathered. */
  get length(): number {
    return this.queuedBytes
  }

  push(chunk: Buffer): void {
    this.chunks.push(chunk)
    this.queuedBytes += chunk.length
  }

  peek(): number | undefined {
    return this.chunks[0]?.[this.position]
  }

  /** The next bytes, once they have all come. Until then, the caller must keep asking for the same length. */
  take(length: number, allocate = (bytes: number): Buffer => Buffer.allocUnsafe(bytes)): Buffer | undefined {
    const { chunks, position } = this
    if (length === 0) return NOTHING
    if (chunks.length === 0) return undefined
    if (!this.gathering && position + length <= chunks[0].length) {
      const bytes = chunks[0].subarray(position, position + length)
      this.advance(length)
      return bytes
    }
    const whole = (this.gathering ??= allocate(length))
    while (chunks.length > 0 && this.gatheredBytes < length) {
      const copied = chunks[0].copy(whole, this.gatheredBytes, this.position)
      this.gatheredBytes += copied
      this.advance(copied)
    }
    if (this.gatheredBytes < length) return undefined
    this.gathering = undefined
    this.gatheredBytes = 0
    return whole
  }

  /** Latin1 text up to and with the next line feed, or else a part of that. The queue must not be empty. */
  takeText(): string {
    const [chunk, start] = [this.chunks[0], this.position]
    const end = chunk.indexOf(LF, start) + 1 || chunk.length
    this.advance(end - start)
    return chunk.toString('latin1', start, end)
  }

  /** Drops up to this many bytes. Returns how many are still to be dropped. */
  skip(length: number): number {
    while (length > 0 && this.chunks.length > 0) {
      const dropped = Math.min(length, this.chunks[0].length - this.position)
      this.advance(dropped)
      length -= dropped
    }
    return length
  }

  private advance(bytes: number): void {
    this.queuedBytes -= bytes
    this.position += bytes
    if (this.position < this.chunks[0].length) return
    this.chunks.shift()
    this.position = 0
  }
}
