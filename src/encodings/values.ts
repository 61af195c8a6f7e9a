import { invalid } from '../errors.js'
import { type CustomEncoding, guarded } from './custom.js'
import type { Encoding } from './encoding.js'
import { json } from './json/json.js'
import { buffer, utf8 } from './plain.js'
import { structured } from './structured/structured.js'

export const VALUE_ENCODINGS = { buffer, utf8, json, structured } satisfies Record<string, Encoding>

export type EncodingName = keyof typeof VALUE_ENCODINGS

const MAX_NAME_BYTES = 255

/** Undefined for the name of a user's own encoding. */
export function encodingNamed(name: string): Encoding | undefined {
  return Object.hasOwn(VALUE_ENCODINGS, name) ? VALUE_ENCODINGS[name as EncodingName] : undefined
}

/** Checks a table's `encoding` option. */
export function encodingOf(option: unknown): Encoding {
  const builtIn = typeof option === 'string' && encodingNamed(option)
  if (builtIn) return builtIn
  if (!isCustom(option)) {
    const names = Object.keys(VALUE_ENCODINGS).map((name) => `'${name}'`)
    throw invalid(`encoding must be one of ${names.join(', ')}, or { name, encode, decode }.`)
  }
  const { name } = option
  if (encodingNamed(name)) throw invalid(`'${name}' names a built-in encoding. Give yours another name.`)
  if (name !== '' && name.isWellFormed() && Buffer.byteLength(name) <= MAX_NAME_BYTES) return guarded(option)
  throw invalid(`An encoding's name must be 1 to ${MAX_NAME_BYTES} bytes of text.`)
}

function isCustom(option: unknown): option is CustomEncoding<unknown> {
  const { name, encode, decode } = Object(option) as Record<string, unknown>
  return typeof name === 'string' && typeof encode === 'function' && typeof decode === 'function'
}
