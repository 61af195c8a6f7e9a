import { answered, closing, parseLine, type Request, type Storage } from './request.js'

const MAX_LINE_BYTES = 2048
/** Room for 4,000 keys of the greatest length. */
const MAX_RETRIEVAL_LINE_BYTES = 2 ** 20
const RETRIEVAL = /^ *(get|gat)s? /

const CR = 0x0d
const LF = 0x0a
const TERMINATOR_BYTES = 2
const BINARY_PROTOCOL_MAGIC = 0x80
const BAD_CHUNK = answered('CLIENT_ERROR bad data chunk')

/** Cuts a client's bytes into requests. Beside the chunks pushed, it holds one line or one data block at most. */
export class RequestReader {
  private readonly chunks: Buffer[] = []
  /** How much of the first chunk has been used. */
  private position = 0
  private line = ''
  private lineLimit = MAX_LINE_BYTES
  private arriving: { request: Storage; block: Buffer; filled: number } | undefined
  private bytesToSkip = 0
  private skippingLine = false

  constructor(private readonly maxValueBytes: number) {}

  push(chunk: Buffer): void {
    this.chunks.push(chunk)
  }

  /** The next whole request, or undefined once all that was pushed has been used. */
  next(): Request | undefined {
    while (this.chunks.length > 0) {
      const chunk = this.chunks[0]
      const request =
        this.bytesToSkip > 0 ? this.skip(chunk) : this.arriving ? this.readData(chunk) : this.readLine(chunk)
      if (this.position === chunk.length) {
        this.chunks.shift()
        this.position = 0
      }
      if (request) return request
    }
    return undefined
  }

  private skip(chunk: Buffer): undefined {
    const skipped = Math.min(this.bytesToSkip, chunk.length - this.position)
    this.bytesToSkip -= skipped
    this.position += skipped
  }

  private readLine(chunk: Buffer): Request | undefined {
    const start = this.position
    const end = chunk.indexOf(LF, start)
    this.position = end < 0 ? chunk.length : end + 1
    if (this.skippingLine) {
      this.skippingLine = end < 0
      return undefined
    }
    if (this.line === '' && chunk[start] === BINARY_PROTOCOL_MAGIC) return closing('only the text protocol is served')

    const line = this.line + chunk.toString('latin1', start, end < 0 ? chunk.length : end)
    if (line.length > this.lineLimit && RETRIEVAL.test(line)) this.lineLimit = MAX_RETRIEVAL_LINE_BYTES
    if (line.length > this.lineLimit) return closing('line too long')
    this.line = end < 0 ? line : ''
    if (end < 0) return undefined
    this.lineLimit = MAX_LINE_BYTES
    return this.expectData(parseLine(line.endsWith('\r') ? line.slice(0, -1) : line))
  }

  /** Returns the request, unless it has to wait for its data. */
  private expectData(request: Request): Request | undefined {
    if (request.kind === 'answered' && request.skipBytes !== undefined) {
      this.bytesToSkip = request.skipBytes + TERMINATOR_BYTES
    }
    if (request.kind !== 'store') return request
    const blockBytes = request.dataBytes + TERMINATOR_BYTES
    if (request.dataBytes > this.maxValueBytes) {
      this.bytesToSkip = blockBytes
      return { ...request, kind: 'too large' }
    }
    this.arriving = { request, block: Buffer.allocUnsafe(blockBytes), filled: 0 }
    return undefined
  }

  private readData(chunk: Buffer): Request | undefined {
    const arriving = this.arriving!
    const { request, block } = arriving
    const copied = chunk.copy(block, arriving.filled, this.position)
    this.position += copied
    arriving.filled += copied
    if (arriving.filled < block.length) return undefined

    this.arriving = undefined
    const endsLine = block[request.dataBytes + 1] === LF
    if (endsLine && block[request.dataBytes] === CR) {
      request.data = block.subarray(0, request.dataBytes)
      return request
    }
    // The length was wrong. The next line is the likeliest start of a command.
    this.skippingLine = !endsLine
    return request.noreply ? undefined : BAD_CHUNK
  }
}
