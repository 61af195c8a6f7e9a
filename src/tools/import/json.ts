// Objects in JSON: one to a line, spread over several lines, or the elements of an array. A record keeps its own text,
// so that its numbers keep all of their digits.
import { JSONParser, TokenType } from '@streamparser/json'
import { messageOf } from '../../errors.js'
import { isObject } from '../../format/checks.js'
import { type Document, type DocumentReader, type JsonObject, outsideStrings } from './documents.js'
import { checkLength, endsLine } from './lines.js'

const STRING_BUFFER_BYTES = 64 * 1024
const OPENING = [TokenType.LEFT_BRACE, TokenType.LEFT_BRACKET]
const CLOSING = [TokenType.RIGHT_BRACE, TokenType.RIGHT_BRACKET]

export class JsonReader implements DocumentReader {
  readonly notes = []
  /** The parser checks the syntax and says where records end. It keeps none of them. */
  private readonly parser = new JSONParser({
    separator: '',
    paths: ['$.*'],
    keepStack: false,
    stringBufferSize: STRING_BUFFER_BYTES,
  })
  private depth = 0
  /** 1 inside an array of records, and else 0. */
  private recordDepth = 0
  private currentLine = 1
  private recordLine: number | undefined
  private isRecordWhole = false
  /** All that has been read since the last record. */
  private pending = ''

  constructor(private readonly pieces: AsyncIterable<string>) {
    this.parser.onValue = () => {}
    this.parser.onToken = ({ token }) => this.follow(token)
  }

  get line(): number {
    return this.recordLine ?? this.currentLine
  }

  async *documents(): AsyncGenerator<Document, void> {
    /** The start of a line that may be one whole object. */
    let gathered = ''
    for await (const piece of this.pieces) {
      // An array may be one line of any length, so it is never gathered.
      if (this.depth > 0) yield* this.parse(piece)
      else if (gathered === '' && piece.trimStart().startsWith('[')) yield* this.parse(piece.trimStart())
      else gathered = checkLength(gathered === '' ? piece.trimStart() : gathered + piece)
      if (!endsLine(piece)) continue
      yield* this.parseLine(gathered)
      gathered = ''
      this.currentLine++
    }
    yield* this.parseLine(gathered)
    // This ends a last word that has no line break after it.
    if (this.depth === 0) this.write('\n')
    if (this.depth > 0) throw new Error('It is not JSON: the input ends in the middle of it.')
  }

  private parseLine(line: string): Iterable<Document> {
    const text = line.trimEnd()
    const object = wholeObject(text)
    return object ? [{ text, object }] : this.parse(line)
  }

  /** A record ends with a brace, so the parser gets the text up to one brace at a time. */
  private *parse(piece: string): Generator<Document> {
    for (let start = 0, end; start < piece.length; start = end) {
      end = piece.indexOf('}', start) + 1 || piece.length
      this.write(piece.slice(start, end))
      if (!this.isRecordWhole) continue
      const text = outsideStrings(this.pending.slice(this.pending.indexOf('{')), (between) =>
        between.replace(/\s+/g, ''),
      )
      yield { text, object: JSON.parse(text) as JsonObject }
      this.pending = ''
      this.isRecordWhole = false
      this.recordLine = undefined
    }
  }

  private write(text: string): void {
    this.pending = checkLength(this.pending + text)
    try {
      this.parser.write(text)
    } catch (cause) {
      if (cause instanceof NotAnObject) throw cause
      const unexpected = /^Unexpected [^"]*("(?:\\.|[^])*?")/.exec(messageOf(cause))?.[1] ?? 'something'
      const where = this.currentLine === this.line ? '' : ` in line ${this.currentLine}`
      throw new Error(
        `It is not JSON: ${unexpected.slice(0, 40)} is not expected${where || ' there'}.${HINTS[unexpected[1]] ?? ''}`,
        { cause },
      )
    }
  }

  private follow(token: TokenType): void {
    if (token === TokenType.LEFT_BRACKET && this.depth === 0) this.recordDepth = 1
    else if (this.depth === this.recordDepth) {
      if (token === TokenType.LEFT_BRACE) this.recordLine = this.currentLine
      else if (token === TokenType.RIGHT_BRACKET) this.recordDepth = 0
      else if (token in KINDS) throw new NotAnObject(`It is ${KINDS[token]}, not an object.`)
    }
    if (OPENING.includes(token)) this.depth++
    if (CLOSING.includes(token)) this.depth--
    this.isRecordWhole = token === TokenType.RIGHT_BRACE && this.depth === this.recordDepth
  }
}

/** By the character that was not expected. */
const HINTS: Record<string, string> = {
  '/': ' JSON has no comments.',
  '`': ' Remove the Markdown fence around it.',
  N: ' JSON has no NaN or None: write null.',
  I: ' JSON has no Infinity: write null.',
  "'": ' JSON has only double quotes.',
  ']': ' Is there a comma before it?',
  '}': ' Is there a comma before it?',
  '{': ' Does the record before it lack a comma or a closing brace?',
}

class NotAnObject extends Error {}

const KINDS: Partial<Record<TokenType, string>> = {
  [TokenType.LEFT_BRACKET]: 'an array',
  [TokenType.STRING]: 'a string',
  [TokenType.NUMBER]: 'a number',
  [TokenType.TRUE]: 'true',
  [TokenType.FALSE]: 'false',
  [TokenType.NULL]: 'null',
}

/** The usual line is one whole object, which JSON.parse reads many times faster than the parser does. */
function wholeObject(line: string): JsonObject | undefined {
  if (!line.endsWith('}')) return undefined
  try {
    const parsed: unknown = JSON.parse(line)
    return isObject(parsed) ? parsed : undefined
  } catch {
    return undefined
  }
}
