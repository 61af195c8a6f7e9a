import { isUtf8 } from 'node:buffer'

// What moves the cursor, starts an escape sequence, breaks a line or reorders text, and halves of surrogate pairs.
const UNSAFE = /[\p{Cc}\p{Cs}\p{Bidi_Control}\u2028\u2029]/gu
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

/** A key or a name as one safe line. Different inputs never look the same: `\xff` is a byte, `\\` a backslash. */
export function escapeText(name: string | Uint8Array): string {
  if (typeof name === 'string') return escapeControls(name.replaceAll('\\', '\\\\'))
  const bytes = Buffer.from(name.buffer, name.byteOffset, name.length)
  if (isUtf8(bytes)) return escapeText(bytes.toString())
  let text = ''
  for (let at = 0; at < bytes.length;) {
    const lead = bytes[at]
    const char = bytes.subarray(at, at + (lead < 0x80 ? 1 : lead < 0xe0 ? 2 : lead < 0xf0 ? 3 : 4))
    const valid = isUtf8(char)
    text += valid ? escapeText(char.toString()) : byteEscape(lead)
    at += valid ? char.length : 1
  }
  return text
}

/** JSON that is safe to show: JSON.stringify leaves DEL, the C1 controls and the bidirectional marks as they are. */
export function safeJson(value: unknown, indent?: number): string {
  return JSON.stringify(value, undefined, indent).replace(UNSAFE, (char) => (char < ' ' ? char : unicodeEscape(char)))
}
