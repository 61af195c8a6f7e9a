// Cuts the text protocol's bytes into requests. Invariants:
// - No byte of a value is read as a command. A value is taken or skipped by its length, and must then end in CR LF. If
//   it does not, or its length is in doubt, the client is dropped.
// - A command gets one reply, or none with `noreply`.
// - Beside the queue, it holds one line or one value at most.
import type { ByteQueue } from '../../byte-queue.js'
import type { Answered, Request, RequestReader, Storage } from '../request.js'
import { closing, parseLine } from './grammar.js'
import { SILENT } from './replies.js'

const MAX_LINE_BYTES = 2048
/** Room for 4,000 keys of the greatest length. */
const MAX_RETRIEVAL_LINE_BYTES = 2 ** 20
const RETRIEVAL = /^ *(get|gat)s? /

const CR = 0x0d
const LF = 0x0a
const ENDING_BYTES = 2
const SILENT_CLOSE: Answered = { kind: 'close', reply: '' }

const isEnding = (bytes: Buffer, at: number): boolean => bytes[at] === CR && bytes[at + 1] === LF

/** The value of a command that has been refused. */
interface Skipping {
  leftBytes: number
  /** The value may also be longer by this much. */
  furtherBytes: number
}

export class TextReader implements RequestReader {
  private line = ''
  private lineLimit = MAX_LINE_BYTES
  private arriving: { request: Storage; dataBytes: number } | undefined
  private skipping: Skipping | undefined

  constructor(
    private readonly queue: ByteQueue,
    private readonly maxValueBytes: number,
  ) {}

  next(): Request | undefined {
    while (this.queue.length > 0) {
      const request = this.skipping ? this.skip(this.skipping) : this.arriving ? this.readValue() : this.readLine()
      if (request) return request
    }
    return undefined
  }

  private readLine(): Request | undefined {
    const text = this.queue.takeText()
    const line = this.line + text
    const isWhole = text.charCodeAt(text.length - 1) === LF
    const lineBytes = isWhole ? line.length - 1 : line.length
    if (lineBytes > this.lineLimit && RETRIEVAL.test(line)) this.lineLimit = MAX_RETRIEVAL_LINE_BYTES
    if (lineBytes > this.lineLimit) return closing('line too long')
    this.line = isWhole ? '' : line
    if (!isWhole) return undefined
    this.lineLimit = MAX_LINE_BYTES

    const { request, valueBytes } = parseLine(line.slice(0, line.charCodeAt(lineBytes - 1) === CR ? -2 : -1))
    if (!valueBytes) return request
    if (request.kind === 'store' && valueBytes[0] <= this.maxValueBytes) {
      this.arriving = { request, dataBytes: valueBytes[0] }
      return undefined
    }
    this.skipping = { leftBytes: valueBytes[0], furtherBytes: valueBytes.at(-1)! - valueBytes[0] }
    return request
  }

  private readValue(): Request | undefined {
    const { request, dataBytes } = this.arriving!
    const block = this.queue.take(dataBytes + ENDING_BYTES)
    if (!block) return undefined
    this.arriving = undefined
    if (!isEnding(block, dataBytes)) return request.replies === SILENT ? SILENT_CLOSE : closing('bad data chunk')
    request.data = block.subarray(0, dataBytes)
    return request
  }

  private skip(skipping: Skipping): Request | undefined {
    const { queue } = this
    skipping.leftBytes = queue.skip(skipping.leftBytes)
    if (queue.length === 0) return undefined
    if (skipping.furtherBytes > 0) {
      // Only if the value cannot end here is it sure to be the longer one.
      this.skipping = { leftBytes: skipping.furtherBytes, furtherBytes: 0 }
      return queue.peek() === CR ? SILENT_CLOSE : undefined
    }
    const ending = queue.take(ENDING_BYTES)
    if (!ending) return undefined
    this.skipping = undefined
    return isEnding(ending, 0) ? undefined : SILENT_CLOSE
  }
}
