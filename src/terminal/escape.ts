import { isUtf8 } from 'node:buffer'

// What moves the cursor, starts an escape sequence, breaks a line or reorders text, and halves of surrogate pairs.
const UNSAFE = /[\p{Cc}\p{Cs}\p{Bidi_Control}\u2028\u2029]/gu
const PIECE_BYTES = 64 * 1024
const SHORT_FORMS: Record<string, string> = { '\n': '\\n', '\r': '\\r', '\t': '\\t' }

const byteEscape = (byte: number): string => `\\x${byte.toString(16).padStart(2, '0')}`
const unicodeEscape = (char: string): string => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`

/** Makes a message safe to show. Text that is escaped already passes unchanged. */
export function escapeControls(text: string): string {
  return text.replace(
    UNSAFE,
    (char) => SHORT_FORMS[char] ?? (char < '\x80' ? byteEscape(char.charCodeAt(0)) : unicodeEscape(char)),
  )
}

/**
 * A key or a name as one safe line. Different inputs never look the same: `\xff` is a byte, `\\` a backslash.
 * U+FFFD is escaped too, as an argument that holds it cannot be told from one that is not UTF-8.
 */
export function escapeText(name: string | Uint8Array): string {
  if (typeof name === 'string') return escapeControls(name.replaceAll('\\', '\\\\')).replaceAll('\ufffd', unicodeEscape)
  const bytes = Buffer.from(name.buffer, name.byteOffset, name.length)
  if (isUtf8(bytes)) return escapeText(bytes.toString())
  let text = ''
  for (let at = 0; at < bytes.length;) {
    const lead = bytes[at]
    const mayStartLong = lead >= 0xc2 && (bytes[at + 1] & 0xc0) === 0x80
    const char = mayStartLong && bytes.subarray(at, at + (lead < 0xe0 ? 2 : lead < 0xf0 ? 3 : 4))
    const isLong = char && isUtf8(char)
    text += isLong ? escapeText(char.toString()) : SINGLE_BYTES[lead]
    at += isLong ? char.length : 1
  }
  return text
}

const SINGLE_BYTES = Array.from({ length: 256 }, (_, byte) =>
  byte < 0x80 ? escapeText(String.fromCharCode(byte)) : byteEscape(byte),
)

/** As `escapeText`, for a value whose escapes might not fit in one string. */
export function* escapeInPieces(bytes: Buffer): Generator<string> {
  for (let start = 0, end; start < bytes.length; start = end) {
    end = start + PIECE_BYTES
    // A character has at most three bytes that continue it.
    for (let more = 3; more > 0 && (bytes[end] & 0xc0) === 0x80; more--) end++
    yield escapeText(bytes.subarray(start, end))
  }
}

/** The bytes that `escapeText` prints so. Undefined if a backslash starts no escape, or a surrogate has no partner. */
export function unescapeText(text: string): Buffer | undefined {
  const parts = text.split(/(\\[\\nrt]|\\x[\da-fA-F]{2}|(?:\\u[\da-fA-F]{4})+)/)
  const bytes = parts.map((part, at) => {
    if (at % 2 === 0) return part.includes('\\') ? undefined : Buffer.from(part)
    if (part[1] === 'x') return Buffer.from(part.slice(2), 'hex')
    const chars = JSON.parse(`"${part}"`) as string
    return chars.isWellFormed() ? Buffer.from(chars) : undefined
  })
  return bytes.every((each) => each !== undefined) ? Buffer.concat(bytes) : undefined
}

/** JSON that is safe to show: JSON.stringify leaves DEL, the C1 controls and the bidirectional marks as they are. */
export function safeJson(value: unknown, indent?: number): string {
  return JSON.stringify(value, undefined, indent).replace(UNSAFE, (char) => (char < ' ' ? char : unicodeEscape(char)))
}
