import { isUtf8 } from 'node:buffer'
import { invalid } from '../errors.js'
import { checkBytes, type Encoding, textOf, unreadableValue } from './encoding.js'

export const buffer: Encoding = {
  name: 'buffer',
  encode: (value) => checkBytes(value, "A value, unless its table has encoding: 'json' or 'structured',"),
  decode: (bytes) => bytes,
}

export const utf8 = {
  name: 'utf8',
  borrows: true,
  encode(value: unknown): string | Uint8Array {
    const bytes = buffer.encode(value)
    if (typeof bytes === 'string' || isUtf8(bytes)) return bytes
    throw invalid("These bytes are not UTF-8. Keep them in a table with encoding: 'buffer'.")
  },
  decode(bytes: Buffer): string {
    const text = textOf(bytes)
    if (text === undefined) throw unreadableValue('is not UTF-8', "'buffer'")
    return text
  },
} satisfies Encoding
