// Takes arguments as node:fs does, and refuses them with its codes.
import { isUtf8 } from 'node:buffer'
import type { Mode, OpenMode, PathLike, TimeLike } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { inspect } from 'node:util'
import { isDate, isUint8Array } from 'node:util/types'
import { constants } from './constants.js'
import { PERMISSION_BITS, type RawName } from './layout.js'

const { O_RDONLY, O_WRONLY, O_RDWR, O_CREAT, O_EXCL, O_TRUNC, O_APPEND, O_SYNC } = constants

const FLAGS = new Map<string, number>()
for (const [spellings, flags] of [
  ['r', 0],
  ['rs sr', O_SYNC],
  ['w', O_CREAT | O_TRUNC],
  ['wx xw', O_CREAT | O_TRUNC | O_EXCL],
  ['a', O_CREAT | O_APPEND],
  ['ax xa', O_CREAT | O_APPEND | O_EXCL],
  ['as sa', O_CREAT | O_APPEND | O_SYNC],
] as const) {
  for (const spelling of spellings.split(' ')) {
    FLAGS.set(spelling, flags | (flags & O_CREAT ? O_WRONLY : O_RDONLY))
    FLAGS.set(`${spelling}+`, flags | O_RDWR)
  }
}

export const mayRead = (flags: number): boolean => (flags & O_WRONLY) === 0
export const mayWrite = (flags: number): boolean => (flags & (O_WRONLY | O_RDWR)) !== 0

function refused(Kind: ErrorConstructor, code: string, name: string, expected: string, value: unknown): Error {
  const received = inspect(value, { depth: 0, maxStringLength: 80, maxArrayLength: 8 })
  return Object.assign(new Kind(`The "${name}" argument must be ${expected}. Received ${received}`), { code })
}

export const wrongType = (name: string, expected: string, value: unknown): Error =>
  refused(TypeError, 'ERR_INVALID_ARG_TYPE', name, expected, value)

const wrongValue = (name: string, expected: string, value: unknown): Error =>
  refused(TypeError, 'ERR_INVALID_ARG_VALUE', name, expected, value)

export function toInteger(name: string, value: unknown, min = 0, max = Number.MAX_SAFE_INTEGER): number {
  if (typeof value !== 'number') throw wrongType(name, 'a number', value)
  if (Number.isInteger(value) && value >= min && value <= max) return value
  throw refused(RangeError, 'ERR_OUT_OF_RANGE', name, `an integer from ${min} to ${max}`, value)
}

/** A negative length means 0. */
export const toLength = (length: unknown): number => Math.max(0, toInteger('len', length, Number.MIN_SAFE_INTEGER))

/** Undefined stands for the handle's own position. */
export function toPosition(position: unknown): number | undefined {
  const number = typeof position === 'bigint' ? Number(position) : position
  return typeof number === 'number' && number >= 0 ? toInteger('position', number) : undefined
}

/** By its shape, as node:fs tells: a test environment may have a URL class of its own. */
/** UTF-8 has no form for half a surrogate pair, and every such half would become U+FFFD. */
const LONE_SURROGATE = /\p{Surrogate}/u

const isUrl = (path: unknown): path is URL =>
  typeof path === 'object' && path !== null && 'href' in path && 'protocol' in path

export function toPath(path: PathLike, name = 'path'): RawName {
  const plain: unknown = isUrl(path) ? fileURLToPath(path.href) : path
  if (typeof plain !== 'string' && !isUint8Array(plain)) throw wrongType(name, 'a string, Buffer or URL', path)
  if (typeof plain === 'string' && LONE_SURROGATE.test(plain)) throw wrongValue(name, 'well-formed Unicode', path)
  const raw = Buffer.from(plain).toString('latin1')
  if (raw.includes('\0')) throw wrongValue(name, 'free of null bytes', path)
  return raw
}

/** Text such as 'false' would count as true. */
export function toSwitch(name: string, value: unknown = false): boolean {
  if (typeof value !== 'boolean') throw wrongType(name, 'a boolean', value)
  return value
}

export function toFlags(flags: OpenMode): number {
  const bits = typeof flags === 'number' ? toInteger('flags', flags, 0, 2 ** 31 - 1) : FLAGS.get(flags)
  if (bits === undefined) throw wrongValue('flags', "a flag of node:fs, such as 'r', 'r+', 'w' or 'a'", flags)
  return bits
}

export function toPermissions(mode: Mode): number {
  if (typeof mode === 'string' && !/^[0-7]+$/.test(mode)) throw wrongValue('mode', 'a number or an octal string', mode)
  return toInteger('mode', typeof mode === 'string' ? parseInt(mode, 8) : mode, 0, 2 ** 32 - 1) & PERMISSION_BITS
}

/** Numbers count seconds, and a negative one means now. */
export function toTimeMs(time: TimeLike, nowMs: number): number {
  if (typeof time === 'number' && time < 0 && Number.isFinite(time)) return nowMs
  const isSeconds = typeof time === 'number' || typeof time === 'string'
  const ms = isSeconds ? Math.round(Number(time) * 1e6) / 1e3 : isDate(time) ? time.getTime() : NaN
  if (!Number.isFinite(ms)) throw wrongType('time', 'a Date or a time in seconds', time)
  return ms
}

/** Options may be left out, or be just an encoding. */
export function toOptions<T extends { encoding?: string | null }>(options: T | string | null | undefined): Partial<T> {
  const all = typeof options === 'string' ? ({ encoding: options } as T) : (options ?? ({} as T))
  if (typeof all !== 'object') throw wrongType('options', 'a string or an object', options)
  const { encoding } = all
  if (encoding && encoding !== 'buffer' && !Buffer.isEncoding(encoding)) throw wrongValue('encoding', 'known', encoding)
  return all
}

export const meansUtf8 = (encoding?: string | null): boolean => !encoding || /^utf-?8$/i.test(encoding)

export function notUtf8(what: string, howToAsk: string): Error {
  return Object.assign(new Error(`EILSEQ: ${what} is not UTF-8. Ask for its bytes, ${howToAsk}.`), { code: 'EILSEQ' })
}

function encodeText(text: string, encoding?: BufferEncoding | null): Buffer {
  const at = meansUtf8(encoding) ? text.search(LONE_SURROGATE) : -1
  if (at >= 0) throw wrongValue(`data[${at}]`, 'part of a whole surrogate pair', text[at])
  return Buffer.from(text, encoding ?? 'utf8')
}

export function toBytes(data: unknown, encoding?: BufferEncoding | null): Uint8Array {
  if (typeof data === 'string') return encodeText(data, encoding)
  if (isUint8Array(data)) return data
  if (ArrayBuffer.isView(data)) return new Uint8Array(data.buffer, data.byteOffset, data.byteLength)
  throw wrongType('data', 'a string, Buffer, TypedArray or DataView', data)
}

export type NameEncoding = BufferEncoding | 'buffer' | null

/** Refuses to give as text a name that would then lead to another file, or to none. */
export function encodeName(name: RawName, encoding?: NameEncoding): string | Buffer {
  const bytes = Buffer.from(name, 'latin1')
  if (encoding === 'buffer') return bytes
  if (!meansUtf8(encoding) || isUtf8(bytes)) return bytes.toString(encoding || 'utf8')
  const shown = name.replace(/[^ -~]/g, (byte) => `\\x${byte.charCodeAt(0).toString(16).padStart(2, '0')}`)
  throw notUtf8(`the name '${shown}'`, "with encoding: 'buffer'")
}
