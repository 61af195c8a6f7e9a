// Cuts the binary protocol's bytes into requests. A packet is a header, extras, a key and a value. The header gives the
// length of the rest, so a packet that is refused is skipped whole.
import type { ByteQueue } from '../../byte-queue.js'
import { MAX_KEY_BYTES, PROTOCOL_VERSION, type Request, type RequestReader } from '../request.js'
import { type Command, COMMANDS, SHAPES } from './commands.js'
import { BinaryReplies, HEADER_BYTES } from './replies.js'

export const REQUEST_MAGIC = 0x80
/** As a counter's exptime, it says that a missing counter is not to be made. */
const NO_INITIAL = 2 ** 32 - 1

interface Header {
  readonly command: Command
  readonly replies: BinaryReplies
  readonly extrasBytes: number
  readonly keyBytes: number
  readonly valueBytes: number
  readonly cas: bigint | undefined
}

export class BinaryReader implements RequestReader {
  private header: Header | undefined
  private bytesToSkip = 0

  constructor(
    private readonly queue: ByteQueue,
    private readonly maxValueBytes: number,
  ) {}

  next(): Request | undefined {
    this.bytesToSkip = this.queue.skip(this.bytesToSkip)
    if (this.header) return this.readBody(this.header)
    const bytes = this.queue.take(HEADER_BYTES)
    if (!bytes) return undefined
    if (bytes[0] !== REQUEST_MAGIC) return { kind: 'close', reply: '' }

    const command = COMMANDS.get(bytes[1])
    const replies = new BinaryReplies(bytes[1], bytes.readUInt32BE(12), command)
    const [keyBytes, extrasBytes, bodyBytes] = [bytes.readUInt16BE(2), bytes[4], bytes.readUInt32BE(8)]
    const [valueBytes, cas] = [bodyBytes - extrasBytes - keyBytes, bytes.readBigUInt64BE(16) || undefined]
    const header = command && { command, replies, extrasBytes, keyBytes, valueBytes, cas }
    if (header && hasItsShape(header)) return this.readBody(header)
    this.bytesToSkip = bodyBytes
    return { kind: 'answered', reply: replies.error(command ? 'invalid' : 'unknown') }
  }

  private readBody(header: Header): Request | undefined {
    const { extrasBytes, keyBytes, valueBytes } = header
    const fits = valueBytes <= this.maxValueBytes
    const valueAt = extrasBytes + keyBytes
    const body = this.queue.take(fits ? valueAt + valueBytes : valueAt)
    this.header = body ? undefined : header
    if (!body) return undefined
    if (!fits) this.bytesToSkip = valueBytes
    return requestOf(
      header,
      body,
      body.toString('latin1', extrasBytes, valueAt),
      fits ? body.subarray(valueAt) : undefined,
    )
  }
}

function hasItsShape({ command, extrasBytes, keyBytes, valueBytes }: Header): boolean {
  const shape = SHAPES[command.name]
  const isKeyRight = keyBytes === 0 ? shape.key !== 'needed' : shape.key !== 'none' && keyBytes <= MAX_KEY_BYTES
  return (
    isKeyRight && shape.extrasBytes.includes(extrasBytes) && (shape.takesValue ? valueBytes >= 0 : valueBytes === 0)
  )
}

function requestOf(header: Header, extras: Buffer, key: string, data: Buffer | undefined): Request {
  const { replies, cas } = header
  const { name } = header.command
  const field = (at: number): number => (at < header.extrasBytes ? extras.readUInt32BE(at) : 0)
  switch (name) {
    case 'get':
    case 'gat':
      return { kind: 'retrieve', keys: [key], withCas: true, exptime: name === 'gat' ? field(0) : undefined, replies }
    case 'touch':
      return { kind: name, key, exptime: field(0), replies }
    case 'set':
    case 'add':
    case 'replace':
      return { kind: 'store', command: cas ? 'cas' : name, key, flags: field(0), exptime: field(4), cas, replies, data }
    case 'append':
    case 'prepend':
      return { kind: 'store', command: name, key, flags: 0, exptime: 0, cas, replies, data }
    case 'delete':
      return { kind: name, key, cas, replies }
    case 'incr':
    case 'decr': {
      const initial = field(16) === NO_INITIAL ? undefined : { value: extras.readBigUInt64BE(8), exptime: field(16) }
      return { kind: name, key, amount: extras.readBigUInt64BE(0), initial, cas, replies }
    }
    case 'flush':
      return { kind: name, exptime: field(0), replies }
    case 'stat':
      return { kind: 'stats', group: key.split(' ')[0], replies }
    case 'noop':
    case 'version':
      return { kind: 'answered', reply: replies.success({ value: name === 'version' ? PROTOCOL_VERSION : '' }) }
    case 'quit':
      return { kind: 'close', reply: replies.success({}) }
  }
}
