import { MiB } from '../../format/limits.js'
import type { Input } from './input.js'

/** Room for the largest value in base64, and well within the longest string that Node can hold. */
const MAX_RECORD_CHARS = 344 * MiB

/** White space, byte-order marks of joined files, DOS's end-of-file mark, or the fence around text from Markdown. */
export const isBlank = (text: string): boolean => /^(?:```[a-z]*)?$/.test(text.trim()) || text.trim() === '\x1a'

export function checkLength(text: string): string {
  if (text.length <= MAX_RECORD_CHARS) return text
  throw new Error('It is longer than the limit of 344 MiB.')
}

/**
 * An input as decoded text, in pieces that each lie within one line. A line's last piece ends in "\n", whether the
 * input has LF, CRLF, CR or nothing there. Lines are cut apart before they are decoded, so that bytes that are no text
 * are blamed on the right line.
 */
export class Text {
  /** Of the piece that is being read, or was last given. */
  line = 1
  private readonly encoding: string
  private readonly pieces = this.split()
  private heldBack: string | undefined

  constructor(
    private readonly input: Input,
    assumedEncoding = 'utf-8',
  ) {
    this.encoding = input.encoding ?? assumedEncoding
  }

  async nextPiece(): Promise<string | undefined> {
    const { heldBack } = this
    this.heldBack = undefined
    return heldBack ?? (await this.pieces.next()).value ?? undefined
  }

  /** The rest of the line, with its "\n". */
  async nextLine(): Promise<string | undefined> {
    // The piece is asked for its end, as asking a long joined string would copy it each time.
    for (let line = '', piece; (piece = await this.nextPiece()) !== undefined;) {
      line = checkLength(line + piece)
      if (piece.endsWith('\n')) return line
    }
    return undefined
  }

  /** Passes over blank lines, and gives the first other character without taking it. */
  async firstCharacter(): Promise<string | undefined> {
    for (let line = '', piece; (piece = await this.nextPiece()) !== undefined; line = line.endsWith('\n') ? '' : line) {
      line = checkLength(line + piece)
      if (isBlank(line) || /^`+$/.test(line)) continue
      this.heldBack = line
      return line.trimStart()[0]
    }
    return undefined
  }

  private async *split(): AsyncGenerator<string, void> {
    const decode = this.decoder()
    let [isAfterReturn, isInLine] = [false, false]
    for await (const units of this.codeUnits()) {
      const parts = (isAfterReturn && units.startsWith('\n') ? units.slice(1) : units).split(/\r\n?|\n/)
      if (units !== '') isAfterReturn = units.endsWith('\r')
      const rest = parts.pop()!
      for (const part of parts) {
        yield decode(`${part}\n`)
        this.line++
      }
      isInLine = rest !== '' || (isInLine && parts.length === 0)
      if (rest !== '') yield decode(rest)
    }
    if (isInLine) yield decode('\n')
  }

  /** Strings with one character for each byte, or for each pair of bytes in UTF-16. */
  private async *codeUnits(): AsyncGenerator<string> {
    if (!this.encoding.startsWith('utf-16')) {
      for await (const chunk of this.input.chunks) yield chunk.toString('latin1')
      return
    }
    let odd: Buffer = Buffer.alloc(0)
    for await (const chunk of this.input.chunks) {
      const bytes = Buffer.concat([odd, chunk])
      const pairs = bytes.subarray(0, bytes.length - (bytes.length % 2))
      odd = bytes.subarray(pairs.length)
      yield (this.encoding === 'utf-16be' ? pairs.swap16() : pairs).toString('utf16le')
    }
    if (odd.length > 0) throw new Error('The input ends in the middle of a UTF-16 character.')
  }

  /** A character that two pieces share comes with the second. */
  private decoder(): (units: string) => string {
    const isUtf16 = this.encoding.startsWith('utf-16')
    const decoder = new TextDecoder(isUtf16 ? 'utf-16le' : this.encoding, { fatal: true })
    const advice = isUtf16 ? 'It has half of a surrogate pair.' : 'Name the encoding, as in --encoding windows-1252.'
    return (units) => {
      try {
        return decoder.decode(Buffer.from(units, isUtf16 ? 'utf16le' : 'latin1'), { stream: true })
      } catch {
        throw new Error(`It is not valid ${isUtf16 ? 'UTF-16' : this.encoding.toUpperCase()}. ${advice}`)
      }
    }
  }
}
