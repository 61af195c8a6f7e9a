import type { Encoding } from './encoding.js'
import { json } from './json/json.js'
import { buffer, utf8 } from './plain.js'

export const VALUE_ENCODINGS = { buffer, utf8, json } satisfies Record<string, Encoding>

export type EncodingName = keyof typeof VALUE_ENCODINGS

/** Undefined for the name of a user's own encoding. */
export function encodingNamed(name: string): Encoding | undefined {
  return Object.hasOwn(VALUE_ENCODINGS, name) ? VALUE_ENCODINGS[name as EncodingName] : undefined
}
