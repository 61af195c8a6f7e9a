// Bytes in JSON: `"key": "text"` where that is exact and readable, else `"keyBase64": "…"`.
import { isUtf8 } from 'node:buffer'
import { MiB } from '../format/limits.js'

/** Escapes can make text six times as long, and V8 limits the length of a string. */
const MAX_TEXT_BYTES = 16 * MiB

/** One of the two fields. */
export type BytesField<Name extends string> = Partial<Record<Name | `${Name}Base64`, string>>

export function bytesField<Name extends string>(name: Name, bytes: Buffer): BytesField<Name> {
  const isText = bytes.length <= MAX_TEXT_BYTES && isUtf8(bytes) && !bytes.includes(0)
  return (isText ? { [name]: bytes.toString() } : { [`${name}Base64`]: bytes.toString('base64') }) as BytesField<Name>
}

/** Takes both alphabets, padded or not. Node's own decoder passes over whatever it does not know. */
export function decodeBase64(text: string): Buffer | undefined {
  const bytes = Buffer.from(text, 'base64')
  const digits = text.length - (text.endsWith('==') ? 2 : text.endsWith('=') ? 1 : 0)
  const isExact = digits === Math.ceil((bytes.length * 4) / 3) && !/[^\w+/-]/.test(text.slice(0, digits))
  return isExact ? bytes : undefined
}
