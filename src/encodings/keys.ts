import { invalid } from '../errors.js'
import { checkBytes, type Encoding, SHOWN_CHARACTERS, textOf } from './encoding.js'

export interface KeyEncoding extends Encoding {
  /** `what` names the argument in a refusal. */
  encode(key: unknown, what?: string): string | Uint8Array
}

const buffer: KeyEncoding = {
  name: 'buffer',
  encode: (key, what = 'A key') => checkBytes(key, what),
  decode: (bytes) => bytes,
}

const utf8: KeyEncoding = {
  ...buffer,
  name: 'utf8',
  decode: (bytes) => textOf(bytes) ?? refuseKey(bytes, 'UTF-8'),
}

export const KEY_ENCODINGS = { utf8, buffer }

export type KeyEncodingName = keyof typeof KEY_ENCODINGS

function refuseKey(bytes: Buffer, expected: string): never {
  const hex = bytes.toString('hex').slice(0, SHOWN_CHARACTERS)
  throw invalid(`A stored key is not ${expected}: in hex it starts ${hex}. Read its table with keyEncoding: 'buffer'.`)
}
