import { isUtf8 } from 'node:buffer'
import { messageOf, invalid, SegstoreError } from '../errors.js'
import type { Bytes } from '../store/engine.js'
import { checkBytes, describe } from './checks.js'

export interface Encoding {
  readonly name: 'buffer' | 'utf8' | 'json'
  /** Throws SEGSTORE_INVALID for a value that would not come back. */
  encode(value: unknown): Bytes
  decode(bytes: Buffer): unknown
}

const buffer: Encoding = {
  name: 'buffer',
  encode: (value) => checkBytes(value, "A value, unless its table has encoding: 'json',"),
  decode: (bytes) => bytes,
}

const utf8: Encoding = {
  name: 'utf8',
  encode(value) {
    const bytes = buffer.encode(value)
    if (typeof bytes === 'string' || isUtf8(bytes)) return bytes
    throw invalid("These bytes are not UTF-8. Keep them in a table with encoding: 'buffer'.")
  },
  decode: (bytes) => bytes.toString(),
}

/** JSON.stringify makes `{}` of these, whatever they hold. Their tags tell them in any realm. */
const OPAQUE_TO_JSON = /^\[object (Promise|Map|Set|RegExp|Error|ArrayBuffer)\]$/

const json: Encoding = {
  name: 'json',
  encode(value) {
    let text: string | undefined
    try {
      text = JSON.stringify(value)
    } catch (cause) {
      throw new SegstoreError('SEGSTORE_INVALID', `JSON cannot hold this value: ${messageOf(cause)}`, { cause })
    }
    if (text === undefined || (text === 'null' && value !== null)) {
      throw invalid(`JSON cannot hold ${describe(value)}. Store null, or delete the key.`)
    }
    const opaque = text === '{}' && OPAQUE_TO_JSON.exec(Object.prototype.toString.call(value))
    if (opaque) throw invalid(`JSON cannot hold what is in this ${opaque[1]}. Store plain objects and arrays.`)
    return text
  },
  decode(bytes) {
    try {
      return JSON.parse(bytes.toString()) as unknown
    } catch (cause) {
      const message = "A stored value is not JSON. Read its table with encoding: 'buffer' or 'utf8'."
      throw new SegstoreError('SEGSTORE_INVALID', message, { cause })
    }
  },
}

export const ENCODINGS = { buffer, utf8, json }
