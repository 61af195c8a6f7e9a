// The fixed newstyle handshake.
import type { Socket } from 'node:net'
import { BLOCK_BYTES } from '../../files/layout.js'
import type { Device } from './device.js'
import { Hangup, type Input } from './input.js'
import {
  ALLOCATION_CONTEXT,
  EXPORT_FLAG,
  HANDSHAKE_FLAG,
  INFO,
  MAGIC,
  MAX_PAYLOAD_BYTES,
  OPTION,
  REPLY,
} from './protocol.js'
import type { Terms } from './protocol.js'

const MAX_OPTIONS = 256
const MAX_OPTION_BYTES = 64 * 1024
const OFFERED_FLAGS = HANDSHAKE_FLAG.fixedNewstyle | HANDSHAKE_FLAG.noZeroes
const RESERVED_ZEROES = Buffer.alloc(124)

function bigEndian(bytes: number, value: number | bigint): Buffer {
  const all = Buffer.alloc(8)
  all.writeBigUInt64BE(BigInt(value))
  return all.subarray(8 - bytes)
}

type Reply = [type: number, ...data: Buffer[]]

const BAD_LENGTHS: Reply = [REPLY.invalid, Buffer.from("the option's lengths do not add up")]
const NO_SUCH_EXPORT: Reply = [REPLY.unknownExport, Buffer.from('no such export; leave the name empty')]

/** Resolves when the client has chosen the export, and throws `Hangup` if it never will. */
export async function negotiate(socket: Socket, input: Input, device: Device): Promise<Terms> {
  const terms: Terms = { isStructured: false, tellsHoles: false }
  const send = (...parts: Buffer[]): boolean => socket.write(Buffer.concat(parts))
  send(bigEndian(8, MAGIC.greeting), bigEndian(8, MAGIC.option), bigEndian(2, OFFERED_FLAGS))
  const clientFlags = (await input.read(4)).readUInt32BE()
  if (clientFlags & ~OFFERED_FLAGS) throw new Hangup('unknown client flags')

  for (let count = 0; count < MAX_OPTIONS; count++) {
    const header = await input.read(16)
    const [option, length] = [header.readUInt32BE(8), header.readUInt32BE(12)]
    if (header.readBigUInt64BE() !== MAGIC.option || length > MAX_OPTION_BYTES) throw new Hangup('a malformed option')
    const data = await input.read(length)
    if (option === OPTION.exportName) {
      if (!isNameOf(device, data)) throw new Hangup('an unknown export')
      send(sizeAndFlags(device), ...(clientFlags & HANDSHAKE_FLAG.noZeroes ? [] : [RESERVED_ZEROES]))
      return terms
    }
    const replies = answer(device, terms, option, data)
    for (const [type, ...parts] of replies) {
      const body = Buffer.concat(parts)
      send(bigEndian(8, MAGIC.optionReply), bigEndian(4, option), bigEndian(4, type), bigEndian(4, body.length), body)
    }
    if (option === OPTION.abort) throw new Hangup('the client gave up')
    if (option === OPTION.go && replies.at(-1)?.[0] === REPLY.ack) return terms
  }
  throw new Hangup('too many options')
}

/** Notes in `terms` what the option chooses. */
function answer(device: Device, terms: Terms, option: number, data: Buffer): Reply[] {
  switch (option) {
    case OPTION.abort:
      return [[REPLY.ack]]
    case OPTION.info:
    case OPTION.go:
      return describe(device, data)
    case OPTION.list: {
      const name = Buffer.from(device.name)
      return data.length > 0 ? [BAD_LENGTHS] : [[REPLY.server, bigEndian(4, name.length), name], [REPLY.ack]]
    }
    case OPTION.structuredReplies:
      if (data.length > 0) return [BAD_LENGTHS]
      terms.isStructured = true
      return [[REPLY.ack]]
    case OPTION.listContexts:
    case OPTION.setContexts: {
      if (!terms.isStructured) return [[REPLY.invalid, Buffer.from('ask for structured replies first')]]
      const replies = findContexts(device, data, option === OPTION.listContexts)
      if (option === OPTION.setContexts) terms.tellsHoles = replies[0][0] === REPLY.context
      return replies
    }
    default:
      return [[REPLY.unsupported]]
  }
}

/** Where a string ends that has its length before it. Infinity if that is not within `data`. */
function endOfString(data: Buffer, at: number): number {
  const end = at + 4 > data.length ? Infinity : at + 4 + data.readUInt32BE(at)
  return end > data.length ? Infinity : end
}

/** `data` is the export's name, a count, and that many queries. */
function findContexts(device: Device, data: Buffer, isListing: boolean): Reply[] {
  const nameEnd = endOfString(data, 0)
  if (nameEnd + 4 > data.length) return [BAD_LENGTHS]
  const queries: string[] = []
  for (let at = nameEnd + 4; at < data.length;) {
    const end = endOfString(data, at)
    if (end === Infinity) return [BAD_LENGTHS]
    queries.push(data.toString('latin1', at + 4, end))
    at = end
  }
  if (queries.length !== data.readUInt32BE(nameEnd)) return [BAD_LENGTHS]
  if (!isNameOf(device, data.subarray(4, nameEnd))) return [NO_SUCH_EXPORT]
  const { id, name, namespace } = ALLOCATION_CONTEXT
  const isFound = queries.includes(name) || (isListing && (queries.length === 0 || queries.includes(namespace)))
  return isFound ? [[REPLY.context, bigEndian(4, isListing ? 0 : id), Buffer.from(name)], [REPLY.ack]] : [[REPLY.ack]]
}

/** `data` is the export's name, then a count of 16-bit requests for information. */
function describe(device: Device, data: Buffer): Reply[] {
  const nameEnd = endOfString(data, 0)
  if (nameEnd + 2 > data.length || nameEnd + 2 + 2 * data.readUInt16BE(nameEnd) !== data.length) return [BAD_LENGTHS]
  if (!isNameOf(device, data.subarray(4, nameEnd))) return [NO_SUCH_EXPORT]
  const sizes = [1, BLOCK_BYTES, MAX_PAYLOAD_BYTES].map((bytes) => bigEndian(4, bytes))
  // Sent whether asked for or not: a client must ignore information that it does not know.
  return [
    [REPLY.info, bigEndian(2, INFO.export), sizeAndFlags(device)],
    [REPLY.info, bigEndian(2, INFO.name), Buffer.from(device.name)],
    [REPLY.info, bigEndian(2, INFO.blockSize), ...sizes],
    [REPLY.ack],
  ]
}

/** A URI drops the slash that starts a path, so the name is known with it and without. */
function isNameOf(device: Device, name: Buffer): boolean {
  const bare = (path: Buffer): string => path.toString('latin1').replace(/^\/+/, '')
  return name.length === 0 || bare(name) === bare(Buffer.from(device.name))
}

function sizeAndFlags({ sizeBytes, readOnly }: Device): Buffer {
  const { hasFlags, multiConn, flush, fua, trim, writeZeroes } = EXPORT_FLAG
  const flags = hasFlags | multiConn | flush | (readOnly ? EXPORT_FLAG.readOnly : fua | trim | writeZeroes)
  return Buffer.concat([bigEndian(8, sizeBytes), bigEndian(2, flags)])
}
