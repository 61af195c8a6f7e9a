import { MiB } from '../../format/limits.js'
import type { Input } from './input.js'

/** Room for the largest value in base64. */
const MAX_LINE_UNITS = 344 * MiB

/**
 * The lines of an input, decoded. LF, CRLF and CR each end one, as JSON can hold none of them in a string. Lines are
 * cut apart before they are decoded, so that bytes that are no text are blamed on the right line.
 */
export class Lines {
  /** Of the line that is being read, or was last given. */
  number = 0
  private readonly encoding: string

  constructor(
    private readonly input: Input,
    assumedEncoding = 'utf-8',
  ) {
    this.encoding = input.encoding ?? assumedEncoding
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<string> {
    const decode = this.decoder()
    let line = ''
    let isAfterReturn = false
    this.number = 1
    for await (const units of this.codeUnits()) {
      const parts = (isAfterReturn && units.startsWith('\n') ? units.slice(1) : units).split(/\r\n?|\n/)
      if (units !== '') isAfterReturn = units.endsWith('\r')
      for (const part of parts.slice(0, -1)) {
        yield decode(line + part)
        line = ''
        this.number++
      }
      line += parts[parts.length - 1]
      if (line.length > MAX_LINE_UNITS) throw new Error('It is longer than the limit of 344 MiB.')
    }
    if (line !== '') yield decode(line)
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
      const pairs = bytes.subarray(0, bytes.length & ~1)
      odd = bytes.subarray(pairs.length)
      yield (this.encoding === 'utf-16be' ? pairs.swap16() : pairs).toString('utf16le')
    }
    if (odd.length > 0) throw new Error('The input ends in the middle of a UTF-16 character.')
  }

  private decoder(): (units: string) => string {
    const notText = (): Error =>
      new Error(`It is not valid ${this.encoding.toUpperCase()}. Name the encoding, as in --encoding windows-1252.`)
    if (this.encoding.startsWith('utf-16')) {
      return (units) => {
        if (!units.isWellFormed()) throw new Error('It is not valid UTF-16: it has half of a surrogate pair.')
        return units
      }
    }
    const decoder = new TextDecoder(this.encoding, { fatal: true })
    return (units) => {
      try {
        // Unless it streams, Node 20 reads windows-1252 as ISO 8859-1, which has no euro sign and no curly quotes.
        return decoder.decode(Buffer.from(units, 'latin1'), { stream: this.encoding === 'windows-1252' })
      } catch {
        throw notText()
      }
    }
  }
}
