import type { Item } from '../items.js'
import type { Figures, Outcome, Refusal, Replies } from '../request.js'
import type { Command } from './commands.js'

export const HEADER_BYTES = 24
const MAGIC = 0x81

/** The status, and the words that go with it. */
const ERRORS: Record<Refusal | 'invalid' | 'failed', [number, string]> = {
  'not found': [0x01, 'Not found'],
  exists: [0x02, 'Data exists for key.'],
  'too large': [0x03, 'Too large.'],
  invalid: [0x04, 'Invalid arguments'],
  'not stored': [0x05, 'Not stored.'],
  'not a number': [0x06, 'Non-numeric server-side value for incr or decr'],
  unknown: [0x81, 'Unknown command'],
  'no room': [0x82, 'Out of memory'],
  failed: [0x84, 'Internal error'],
}

const uint16 = (value: number): string => String.fromCharCode(value >>> 8, value & 0xff)
const uint32 = (value: number): string => uint16(value >>> 16) + uint16(value & 0xffff)
const uint64 = (high: number, low: number): string => uint32(high) + uint32(low)

interface Packet {
  status?: number
  cas?: number
  extras?: string
  key?: string
  value?: string
  /** Of a value that is sent apart. */
  dataBytes?: number
}

/** The replies to one request, which name it by its opcode and its `opaque` number. */
export class BinaryReplies implements Replies {
  readonly afterData = ''
  readonly end = ''

  constructor(
    private readonly opcode: number,
    private readonly opaque: number,
    private readonly command: Command | undefined,
  ) {}

  outcome({ status, cas, flags, text }: Outcome): string {
    const name = this.command?.name
    switch (status) {
      case 'stored':
      case 'deleted':
      case 'flushed':
      case 'reset':
        return this.success({ cas })
      case 'touched':
        return this.success({ cas, extras: uint32(flags!) })
      case 'counted':
        return this.success({ cas, value: uint64(Number(BigInt(text!) >> 32n), Number(BigInt(text!) % 2n ** 32n)) })
      case 'not stored':
        return this.error(name === 'add' ? 'exists' : name === 'replace' ? 'not found' : status)
      default:
        return this.error(status === 'unknown' ? 'not found' : status, text)
    }
  }

  hit(key: string, { flags, cas, data }: Item): string {
    return this.packet({ cas, extras: uint32(flags), key: this.command?.echoesKey ? key : '', dataBytes: data.length })
  }

  miss(key: string): string {
    if (this.command?.isQuiet) return ''
    return this.command?.echoesKey ? this.packet({ status: ERRORS['not found'][0], key }) : this.error('not found')
  }

  figures(figures: Figures): string {
    const packets = Object.entries(figures).map(([key, value]) => this.packet({ key, value: String(value) }))
    return packets.join('') + this.packet({})
  }

  success(packet: Packet): string {
    return this.command?.isQuiet ? '' : this.packet(packet)
  }

  error(name: keyof typeof ERRORS, text = ERRORS[name][1]): string {
    return this.packet({ status: ERRORS[name][0], value: text })
  }

  private packet({ status = 0, cas = 0, extras = '', key = '', value = '', dataBytes = value.length }: Packet): string {
    const start = String.fromCharCode(MAGIC, this.opcode) + uint16(key.length) + String.fromCharCode(extras.length, 0)
    const bodyBytes = extras.length + key.length + dataBytes
    const rest =
      uint16(status) + uint32(bodyBytes) + uint32(this.opaque) + uint64(Math.floor(cas / 2 ** 32), cas % 2 ** 32)
    return start + rest + extras + key + value
  }
}
