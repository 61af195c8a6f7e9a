import { checkBytes, describe } from '../encodings/encoding.js'
import type { KeyEncoding } from '../encodings/keys.js'
import { invalid, SegstoreError } from '../errors.js'
import type { Bytes } from '../store/engine.js'

export { checkBytes, describe }

export const MAX_KEY_BYTES = 4096
const MAX_NAME_BYTES = 255
/** A UTF-16 code unit takes at most three bytes of UTF-8, so strings this short need no counting. */
const SURELY_SHORT_KEY = MAX_KEY_BYTES / 3

export const checkKey = (input: unknown, what = 'A key'): Bytes => checkKeyLength(checkBytes(input, what), what)

/** The bytes of a key that a user gave for a table. */
export const keyIn = (table: { readonly keys: KeyEncoding }, key: unknown): Bytes =>
  checkKeyLength(table.keys.encode(key), 'A key')

function checkKeyLength(key: Bytes, what: string): Bytes {
  if (key.length <= SURELY_SHORT_KEY || Buffer.byteLength(key) <= MAX_KEY_BYTES) return key
  throw new SegstoreError(
    'SEGSTORE_TOO_LARGE',
    `${what} of ${Buffer.byteLength(key)} bytes is over the limit of ${MAX_KEY_BYTES}. Use a hash of it instead.`,
  )
}

/** For work that may run after the call returns, when the caller is free to reuse its buffer. */
export function owned(bytes: Bytes): Bytes {
  return typeof bytes === 'string' ? bytes : Buffer.from(bytes)
}

export function checkName(name: unknown, what: string): string {
  if (typeof name !== 'string') throw invalid(`${what} must be a string, not ${describe(name)}.`)
  if (name.includes('\0')) throw invalid(`${what} may not contain "\\0", which marks segstore's own tables.`)
  if (Buffer.byteLength(checkBytes(name, what)) <= MAX_NAME_BYTES) return name
  throw invalid(`${what} may be at most ${MAX_NAME_BYTES} bytes long.`)
}

export function checkObject(value: unknown, what: string): void {
  if (typeof value === 'object' && value !== null && !Array.isArray(value) && !ArrayBuffer.isView(value)) return
  throw invalid(`${what} must be an object, not ${describe(value)}.`)
}

/** A misspelt option is refused, since ignoring `snyc` or `tll` would quietly break a promise. */
export function checkOptions(options: object | undefined, known: readonly string[], what: string): void {
  if (options === undefined) return
  checkObject(options, what)
  for (const name in options) {
    if (!known.includes(name)) throw invalid(`${what} may not have ${JSON.stringify(name)}. Use ${known.join(', ')}.`)
  }
}

export function checkFlag(flag: unknown, name: string): boolean {
  if (flag === undefined || typeof flag === 'boolean') return flag === true
  throw invalid(`${name} must be true or false, not ${describe(flag)}.`)
}

export function checkChoice<T extends string>(choice: unknown, choices: readonly T[], name: string): T {
  if (choices.includes(choice as T)) return choice as T
  throw invalid(`${name} must be one of ${choices.map((each) => `'${each}'`).join(', ')}.`)
}

export function checkFunction(value: unknown, what: string): void {
  if (typeof value !== 'function') throw invalid(`${what} must be a function, not ${describe(value)}.`)
}

export function checkArray(value: unknown, what: string): void {
  if (!Array.isArray(value)) throw invalid(`${what} must be an array, not ${describe(value)}.`)
}

/** Past this, in the year 10889, a key simply never expires. */
const LATEST_EXPIRY_MS = 2 ** 48 - 1

/** When a write with this `ttl` expires; 0 for never. */
export function expiryOf(ttl: unknown, nowMs: number): number {
  if (typeof ttl !== 'number' || !(ttl >= 0)) {
    throw invalid(`ttl must be a number of milliseconds, 0 or more, not ${describe(ttl)}.`)
  }
  const expiresAtMs = Math.max(1, Math.floor(nowMs) + Math.ceil(ttl))
  return expiresAtMs > LATEST_EXPIRY_MS ? 0 : expiresAtMs
}
