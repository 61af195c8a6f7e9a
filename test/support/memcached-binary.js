// Packets of memcached's binary protocol, as latin1 strings. The numbers come from the protocol, not from src/.

const NAMES =
  `get set add replace delete incr decr quit flush getq noop version getk getkq append prepend stat setq addq
  replaceq deleteq incrq decrq quitq flushq appendq prependq verbosity touch gat gatq`.split(/\s+/)
export const OPCODE = { ...Object.fromEntries(NAMES.map((name, opcode) => [name, opcode])), gatk: 0x23, gatkq: 0x24 }

export const uint = (bytes, value) => Buffer.from(value.toString(16).padStart(2 * bytes, '0'), 'hex').toString('latin1')

export function packet(opcode, { extras = '', key = '', value = '', opaque = 0, cas = 0 } = {}) {
  const body = extras + key + value
  const start = `\x80${uint(1, opcode)}${uint(2, key.length)}${uint(1, extras.length)}\0\0\0`
  return start + uint(4, body.length) + uint(4, opaque) + uint(8, cas) + body
}

export function packetsOf(text) {
  const packets = []
  for (let bytes = Buffer.from(text, 'latin1'); bytes.length > 0;) {
    if (bytes[0] !== 0x81) throw new Error('not a reply')
    const [keyAt, end] = [24 + bytes[4], 24 + bytes.readUInt32BE(8)]
    const valueAt = keyAt + bytes.readUInt16BE(2)
    packets.push({
      opcode: bytes[1],
      status: bytes.readUInt16BE(6),
      opaque: bytes.readUInt32BE(12),
      cas: bytes.readBigUInt64BE(16),
      extras: bytes.toString('latin1', 24, keyAt),
      key: bytes.toString('latin1', keyAt, valueAt),
      value: bytes.toString('latin1', valueAt, end),
    })
    bytes = bytes.subarray(end)
  }
  return packets
}
