// What all encodings share. Each gives back what it was given, or refuses.
import { isUtf8 } from 'node:buffer'
import { isPromise, isUint8Array } from 'node:util/types'
import { invalid, SegstoreError } from '../errors.js'

/** Both directions throw SEGSTORE_INVALID for what they cannot take. */
export interface Encoding {
  /** What a table's definition saves. */
  readonly name: string
  /** A string stands for its UTF-8. The result may be the caller's own buffer. */
  encode(value: unknown): string | Uint8Array
  decode(bytes: Buffer): unknown
  /** Set if `decode` keeps nothing of its bytes, so that they need not be copied out of the cache for it. */
  readonly borrows?: boolean
  /** Throws unless the bytes are in this format. Absent if `decode` refuses no others. */
  checkFormat?(bytes: Buffer): void
}

/** How much of a stored key or number a message quotes. */
export const SHOWN_CHARACTERS = 64

/** Names a wrong argument for a message, without quoting text that may be long or private. */
export function describe(value: unknown): string {
  if (value === null || ['undefined', 'number', 'boolean'].includes(typeof value)) return String(value)
  if (Array.isArray(value)) return 'an array'
  if (isPromise(value)) return 'a promise'
  return typeof value === 'object' ? 'an object' : `a ${typeof value}`
}

export function checkBytes(bytes: unknown, what: string): string | Uint8Array {
  if (typeof bytes === 'string') {
    // UTF-8 would turn every lone surrogate into the same character, and different keys into one.
    if (bytes.isWellFormed()) return bytes
    throw invalid(`${what} has a lone surrogate, which UTF-8 cannot hold. Pass bytes, or use toWellFormed().`)
  }
  if (bytes instanceof Uint8Array || isUint8Array(bytes)) return bytes
  throw invalid(`${what} must be a string or a Uint8Array, not ${describe(bytes)}.`)
}

/** Undefined for bytes that are not UTF-8. Such bytes always leave a U+FFFD, so other text needs no second pass. */
export function textOf(bytes: Buffer): string | undefined {
  const text = bytes.toString()
  return text.includes('\ufffd') && !isUtf8(bytes) ? undefined : text
}

export function unreadableValue(fault: string, encodings: string, options?: { cause: unknown }): SegstoreError {
  const message = `A stored value ${fault}. Read its table with encoding: ${encodings}.`
  return new SegstoreError('SEGSTORE_INVALID', message, options)
}

/** The way from a value down to one of its parts, as JavaScript would write it. */
export function formatPath(path: readonly (string | number)[]): string {
  const isName = (key: string | number): boolean => typeof key === 'string' && /^[a-z_$][\w$]*$/i.test(key)
  return `value${path.map((key) => (isName(key) ? `.${key}` : `[${JSON.stringify(key)}]`)).join('')}`
}

/** A built-in class's tag, such as 'Map', is the same in every realm. */
export const tagOf = (value: unknown): string => Object.prototype.toString.call(value).slice('[object '.length, -1)

/** A promise in a value is a forgotten `await`, which no other encoding would mend. */
export const A_PROMISE = 'a Promise'
export const adviceFor = (what: string, otherwise: string): string =>
  what === A_PROMISE ? 'Await it first.' : otherwise

export const classNameOf = (instance: object): string => instance.constructor?.name || tagOf(instance)
