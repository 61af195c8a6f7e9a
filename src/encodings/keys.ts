import { invalid } from '../errors.js'
import { checkBytes, describe, type Encoding, SHOWN_CHARACTERS, textOf } from './encoding.js'
import { decodeTuple, encodeTuple } from './tuple.js'

export interface KeyEncoding extends Encoding {
  /** `what` names the argument in a refusal. */
  encode(key: unknown, what?: string): string | Uint8Array
}

const buffer: KeyEncoding = {
  name: 'buffer',
  encode: (key, what = 'A key') => checkBytes(key, what),
  // An iteration keeps the bytes for its cursor, and the caller may change what it is given.
  decode: (bytes) => Buffer.from(bytes),
}

const utf8: KeyEncoding = {
  ...buffer,
  name: 'utf8',
  decode: (bytes) => textOf(bytes) ?? refuseKey(bytes, 'UTF-8'),
}

const tuple: KeyEncoding = {
  name: 'tuple',
  encode(key, what = 'A key') {
    if (Array.isArray(key)) return encodeTuple(key, what)
    throw invalid(`${what} must be an array, not ${describe(key)}, in a table with keyEncoding: 'tuple'.`)
  },
  decode: (bytes) => decodeTuple(bytes) ?? refuseKey(bytes, 'a tuple'),
}

export const KEY_ENCODINGS = { utf8, buffer, tuple }

export type KeyEncodingName = keyof typeof KEY_ENCODINGS

function refuseKey(bytes: Buffer, expected: string): never {
  const hex = bytes.toString('hex').slice(0, SHOWN_CHARACTERS)
  throw invalid(`A stored key is not ${expected}: in hex it starts ${hex}. Read its table with keyEncoding: 'buffer'.`)
}
