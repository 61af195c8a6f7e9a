// A frame is [JSON length: u32] [bytes length: u32] [JSON] [bytes], little-endian. Keys and values travel in the
// last part, and the JSON points at them with {"$bytes": [start, length]}. This layout is the same in every version.
//
// Every write of a client's is a frame each way, so a proposal and its receipt go without JSON, as a `BareMessage`.
import { isUint8Array } from 'node:util/types'
import { invalid, SegstoreError } from '../errors.js'
import { readInt32, writeInt32 } from '../format/bytes.js'

const HEADER_BYTES = 8
const ID_BYTES = 6
const MAX_DEPTH = 16
/** Room for the largest value, with its key. */
const MAX_ATTACHED_BYTES = 257 * 2 ** 20
/** Parsing blocks the owner's event loop, so a request is small. A reply may hold a whole usage table. */
export const MAX_REQUEST_JSON_BYTES = 2 ** 21
export const MAX_REPLY_JSON_BYTES = 2 ** 28

/** A request for `commit`, or a reply whose result is bytes. In its frame the id comes before the bytes. */
export class BareMessage {
  constructor(
    readonly id: number,
    readonly bytes: Uint8Array,
  ) {}
}

/** Puts what `replace` returns in place of each object for which it returns something. It copies only what changes. */
function rewrite(value: unknown, replace: (part: object) => unknown, depth = 0): unknown {
  if (typeof value !== 'object' || value === null) return value
  if (depth > MAX_DEPTH) throw invalid(`A control message may be nested ${MAX_DEPTH} deep at most.`)
  const replacement = replace(value)
  if (replacement !== undefined) return replacement
  if (Array.isArray(value)) return value.map((item) => rewrite(item, replace, depth + 1))
  const fields = value as Record<string, unknown>
  let copy = fields
  for (const name in fields) {
    if (typeof fields[name] !== 'object' || fields[name] === null) continue
    if (copy === fields) copy = { ...fields }
    copy[name] = rewrite(fields[name], replace, depth + 1)
  }
  return copy
}

function checkSizes(jsonBytes: number, attachedBytes: number, maxJsonBytes: number): void {
  if (jsonBytes <= maxJsonBytes && attachedBytes <= MAX_ATTACHED_BYTES) return
  throw new SegstoreError(
    'SEGSTORE_TOO_LARGE',
    `A control message holds at most ${maxJsonBytes} bytes of JSON and ${MAX_ATTACHED_BYTES} of keys and values, ` +
      `not ${jsonBytes} and ${attachedBytes}. Send less at a time.`,
  )
}

export function encodeBareFrame(id: number, bytes: Uint8Array): Buffer {
  checkSizes(0, ID_BYTES + bytes.length, 0)
  const frame = Buffer.allocUnsafe(HEADER_BYTES + ID_BYTES + bytes.length)
  writeInt32(frame, 0, 0)
  writeInt32(frame, 4, ID_BYTES + bytes.length)
  frame.writeUIntLE(id, HEADER_BYTES, ID_BYTES)
  frame.set(bytes, HEADER_BYTES + ID_BYTES)
  return frame
}

export function encodeFrame(message: object, maxJsonBytes: number): Buffer {
  const attached: Uint8Array[] = []
  let attachedBytes = 0
  const plain = rewrite(message, (part) => {
    if (!isUint8Array(part)) return undefined
    attached.push(part)
    attachedBytes += part.length
    return { $bytes: [attachedBytes - part.length, part.length] }
  })
  const json = JSON.stringify(plain)
  const jsonBytes = Buffer.byteLength(json)
  checkSizes(jsonBytes, attachedBytes, maxJsonBytes)
  const frame = Buffer.allocUnsafe(HEADER_BYTES + jsonBytes + attachedBytes)
  writeInt32(frame, 0, jsonBytes)
  writeInt32(frame, 4, attachedBytes)
  let at = HEADER_BYTES + frame.write(json, HEADER_BYTES)
  for (const part of attached) {
    frame.set(part, at)
    at += part.length
  }
  return frame
}

function decodeBody(frame: Buffer, jsonEnd: number, end: number): unknown {
  if (jsonEnd === HEADER_BYTES && end >= HEADER_BYTES + ID_BYTES) {
    return new BareMessage(frame.readUIntLE(HEADER_BYTES, ID_BYTES), frame.subarray(HEADER_BYTES + ID_BYTES, end))
  }
  let plain: unknown
  try {
    plain = JSON.parse(frame.toString('utf8', HEADER_BYTES, jsonEnd))
  } catch {
    throw invalid('A control message is not JSON.')
  }
  // References follow one another, so that a small frame cannot stand for a large write.
  let taken = 0
  return rewrite(plain, (part) => {
    if (!('$bytes' in part)) return undefined
    const [start, length] = Array.isArray(part.$bytes) ? (part.$bytes as number[]) : []
    if (start !== taken || !Number.isInteger(length) || length < 0 || jsonEnd + start + length > end) {
      throw invalid('A control message points outside its bytes.')
    }
    return frame.subarray(jsonEnd + start, jsonEnd + (taken += length))
  })
}

/** Cuts a stream into messages. It keeps only what has arrived, whatever length a header claims. */
export class FrameReader {
  private chunks: Buffer[] = []
  private bufferedBytes = 0

  constructor(private readonly maxJsonBytes: number) {}

  /** The messages that `chunk` completes. Once this has thrown, the stream is of no more use. */
  *read(chunk: Buffer): Generator<unknown> {
    this.chunks.push(chunk)
    this.bufferedBytes += chunk.length
    while (this.bufferedBytes >= HEADER_BYTES) {
      const header = this.front(HEADER_BYTES)
      const jsonBytes = readInt32(header, 0) >>> 0
      const attachedBytes = readInt32(header, 4) >>> 0
      checkSizes(jsonBytes, attachedBytes, this.maxJsonBytes)
      const jsonEnd = HEADER_BYTES + jsonBytes
      const end = jsonEnd + attachedBytes
      if (this.bufferedBytes < end) return
      const frame = this.front(end)
      this.bufferedBytes -= end
      if (frame.length === end) this.chunks.shift()
      else this.chunks[0] = frame.subarray(end)
      yield decodeBody(frame, jsonEnd, end)
    }
  }

  private front(leastBytes: number): Buffer {
    if (this.chunks[0].length < leastBytes) this.chunks = [Buffer.concat(this.chunks)]
    return this.chunks[0]
  }
}
