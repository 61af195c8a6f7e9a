// A file's content as text. What is read with U+FFFD in place of some bytes, edited and written back has lost them.
import { isUtf8 } from 'node:buffer'
import type { ReadStream } from 'node:fs'
import { meansUtf8, notUtf8 } from './arguments.js'

/** As node:fs decodes. Packages take any error of `readFile` for a missing file, so `nodeFs` must not refuse. */
export function decodeLeniently(bytes: Buffer, encoding?: BufferEncoding | 'buffer' | null): Buffer | string {
  return encoding && encoding !== 'buffer' ? bytes.toString(encoding) : bytes
}

const contentIsNotUtf8 = (): Error => notUtf8("the file's content", 'with no encoding')

export function decodeExactly(bytes: Buffer, encoding?: BufferEncoding | null): Buffer | string {
  if (encoding && meansUtf8(encoding) && !isUtf8(bytes)) throw contentIsNotUtf8()
  return decodeLeniently(bytes, encoding)
}

/** Makes `stream` fail where it would give U+FFFD for bytes that are not UTF-8. */
export function decodingExactly(stream: ReadStream): ReadStream {
  const push = stream.push.bind(stream)
  const decoder = new TextDecoder('utf-8', { fatal: true })
  stream.push = (chunk: Buffer | null): boolean => {
    if (!stream.readableEncoding || !meansUtf8(stream.readableEncoding)) return push(chunk)
    try {
      decoder.decode(chunk ?? undefined, { stream: chunk !== null })
    } catch {
      stream.destroy(contentIsNotUtf8())
      return false
    }
    return push(chunk)
  }
  return stream
}
