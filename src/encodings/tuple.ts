// Tuples as bytes that sort as the tuples do. docs/format.md has the bytes.
//
// A tuple is its parts, one after another, so its bytes are a prefix of those of its extensions. No part's bytes are a
// prefix of another part's, so whatever is appended to a part leaves the order alone.
import { isDate, isUint8Array } from 'node:util/types'
import { invalid } from '../errors.js'
import { checkBytes, describe } from './encoding.js'

/** In the order in which the types sort. Numbers and big integers sort together, a number before its equal. */
export type TuplePart = null | boolean | number | bigint | Date | string | Uint8Array | Tuple
export type Tuple = readonly TuplePart[]

/** The first byte of a part. */
const TAG = { null: 0x10, false: 0x20, true: 0x21, number: 0x30, date: 0x40, string: 0x50, bytes: 0x60, tuple: 0x70 }
/** The last byte of a string, of bytes and of a nested tuple. Without it, a part is the prefix of its extensions. */
const END = 0
const ESCAPE = 1
const DOUBLE_BYTES = 8
const MAX_DEPTH = 32
const BIGINT_LIMIT = 2n ** 1023n

/** Bytes as a latin1 string, which is quicker to join than buffers. */
type Binary = string

const byte = (value: number): Binary => String.fromCharCode(value)
const scratch = Buffer.alloc(DOUBLE_BYTES)

/** `what` names the tuple in a refusal. */
export function encodeTuple(tuple: Tuple, what = 'A key'): Buffer {
  return Buffer.from(joinParts(tuple, what, 0), 'latin1')
}

/** Throws SEGSTORE_INVALID for what is no `TuplePart`, and for NaN. −0 counts as 0. */
export function encodePart(part: unknown, what = 'A key'): Buffer {
  return Buffer.from(binaryOf(part, what, 0), 'latin1')
}

/** The bytes of the part at `start`. Undefined if no whole part is there. */
export function partLength(bytes: Buffer, start = 0): number | undefined {
  const end = endOfPart(bytes, start, 0)
  return end <= bytes.length ? end - start : undefined
}

/** Undefined for bytes that `encodeTuple` would not make. */
export function decodeTuple(bytes: Buffer): TuplePart[] | undefined {
  try {
    const tuple = decodeParts(bytes)
    return tuple && encodeTuple(tuple).equals(bytes) ? tuple : undefined
  } catch {
    // Other bytes can spell NaN, or a big integer with a fraction.
    return undefined
  }
}

function joinParts(tuple: readonly unknown[], what: string, depth: number): Binary {
  if (depth > MAX_DEPTH) throw invalid(`${what} may nest tuples at most ${MAX_DEPTH} deep.`)
  let binary = ''
  for (const part of tuple) binary += binaryOf(part, what, depth)
  return binary
}

function binaryOf(part: unknown, what: string, depth: number): Binary {
  if (typeof part === 'string') return byte(TAG.string) + escaped(Buffer.from(checkBytes(part, what)))
  if (typeof part === 'number' && !Number.isNaN(part)) return byte(TAG.number) + sortable(part) + byte(0)
  if (typeof part === 'bigint') return byte(TAG.number) + bigintBinary(part, what)
  if (typeof part === 'boolean') return byte(part ? TAG.true : TAG.false)
  if (part === null) return byte(TAG.null)
  if (Array.isArray(part)) return byte(TAG.tuple) + joinParts(part, what, depth + 1) + byte(END)
  if (isUint8Array(part)) return byte(TAG.bytes) + escaped(Buffer.from(part))
  if (isDate(part) && !Number.isNaN(part.getTime())) return byte(TAG.date) + sortable(part.getTime())
  throw invalid(
    `${what} cannot hold ${isDate(part) ? 'an invalid Date' : describe(part)}. ` +
      'Use strings, numbers, big integers, booleans, dates, bytes, null and arrays of these.',
  )
}

function escaped(bytes: Buffer): Binary {
  const binary = bytes.toString('latin1')
  return binary.replaceAll('\x01', '\x01\x02').replaceAll('\0', '\x01\x01') + byte(END)
}

function unescaped(bytes: Buffer): Buffer {
  if (!bytes.includes(ESCAPE)) return bytes
  return Buffer.from(bytes.toString('latin1').replaceAll('\x01\x01', '\0').replaceAll('\x01\x02', '\x01'), 'latin1')
}

/** Big-endian doubles sort as bytes once positive ones have their sign bit set, and negative ones all bits flipped. */
function sortable(number: number): Binary {
  scratch.writeDoubleBE(number === 0 ? 0 : number)
  flipScratch(number < 0)
  return scratch.toString('latin1')
}

function readSortable(bytes: Buffer): number {
  bytes.copy(scratch, 0, 0, DOUBLE_BYTES)
  flipScratch(bytes[0] < 0x80)
  return scratch.readDoubleBE()
}

function flipScratch(isNegative: boolean): void {
  if (isNegative) for (let at = 0; at < DOUBLE_BYTES; at++) scratch[at] ^= 0xff
  else scratch[0] ^= 0x80
}

/** The greatest double that is not above `integer`, then 1 + the length of the remainder, then the remainder. */
function bigintBinary(integer: bigint, what: string): Binary {
  if (integer <= -BIGINT_LIMIT || integer >= BIGINT_LIMIT)
    throw invalid(`${what} may hold big integers of at most 1023 bits.`)
  const nearest = Number(integer)
  const floor = BigInt(nearest) > integer ? doubleBelow(nearest) : nearest
  const remainder = integer - BigInt(floor)
  const hex = remainder === 0n ? '' : remainder.toString(16)
  const digits = Buffer.from(hex.length % 2 === 0 ? hex : `0${hex}`, 'hex')
  return sortable(floor) + byte(1 + digits.length) + digits.toString('latin1')
}

function doubleBelow(number: number): number {
  scratch.writeDoubleBE(number)
  scratch.writeBigUInt64BE(scratch.readBigUInt64BE() + (number > 0 ? -1n : 1n))
  return scratch.readDoubleBE()
}

/** Past the end of `bytes` if the part is cut short, or is none. */
function endOfPart(bytes: Buffer, start: number, depth: number): number {
  const afterDouble = start + 1 + DOUBLE_BYTES
  switch (bytes[start]) {
    case TAG.null:
    case TAG.false:
    case TAG.true:
      return start + 1
    case TAG.number:
      return afterDouble + (bytes[afterDouble] || 1)
    case TAG.date:
      return afterDouble
    case TAG.string:
    case TAG.bytes:
      return bytes.indexOf(END, start) + 1 || Infinity
    case TAG.tuple: {
      let at = depth < MAX_DEPTH ? start + 1 : Infinity
      while (at < bytes.length && bytes[at] !== END) at = endOfPart(bytes, at, depth + 1)
      return at + 1
    }
    default:
      return Infinity
  }
}

function decodeParts(bytes: Buffer): TuplePart[] | undefined {
  const parts: TuplePart[] = []
  for (let start = 0; start < bytes.length;) {
    const length = partLength(bytes, start)
    if (length === undefined) return undefined
    parts.push(decodePart(bytes[start], bytes.subarray(start + 1, (start += length))))
  }
  return parts
}

function decodePart(tag: number, body: Buffer): TuplePart {
  switch (tag) {
    case TAG.string:
      return unescaped(body.subarray(0, -1)).toString()
    case TAG.number:
      if (body[DOUBLE_BYTES] === 0) return readSortable(body)
      return BigInt(readSortable(body)) + BigInt(`0x0${body.toString('hex', DOUBLE_BYTES + 1)}`)
    case TAG.date:
      return new Date(readSortable(body))
    case TAG.bytes:
      return Buffer.from(unescaped(body.subarray(0, -1)))
    case TAG.tuple:
      return decodeParts(body.subarray(0, -1))!
    default:
      return tag === TAG.null ? null : tag === TAG.true
  }
}
