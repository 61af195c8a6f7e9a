// Rows of CSV or TSV, as spreadsheets save them. A row that can be read in two ways stops the import.
import { counted } from '../../terminal/units.js'
import { Columns } from './csv-columns.js'
import { findHeader, type Header, type HeaderOptions, statedDelimiter } from './csv-header.js'
import { hasOpenQuote, OpenQuote, type Row, rowsOf } from './csv-rows.js'
import { type Document, type DocumentReader, quotedNames } from './documents.js'
import { wholeLines } from './lines.js'
import { peek, type Peeked } from './peek.js'

export interface CsvOptions extends HeaderOptions {
  /** Rows may lack empty cells at their ends, or have more of them. */
  ragged?: boolean
  /** Every row below the header is a record, however much it reads like a header. */
  singleHeader?: boolean
}

/** The header is looked for in this many lines, or as many as hold this much. */
const SAMPLE_LINES = 40
const SAMPLE_CHARS = 1024 * 1024
/** Many programs that write these delimiters quote nothing. */
const OFTEN_UNQUOTED = ['\t', '|']
/** A cell in quotes that no writer of TSV would need. */
const NEEDLESS_QUOTES = /(?:^|\t)"[^",\t\r\n]+"(?:[\t\r\n]|$)/

export class CsvReader implements DocumentReader {
  line = 1
  readonly notes: string[] = []
  private quotes: boolean | undefined

  constructor(
    private readonly pieces: AsyncIterable<string>,
    private readonly options: CsvOptions,
  ) {
    this.quotes = options.quotes
  }

  async *documents(): AsyncGenerator<Document, void> {
    const { keyField, ragged, singleHeader, headerLine = 0 } = this.options
    let [count, chars] = [0, 0]
    const isEnough = (line: string): boolean =>
      ++count > headerLine && (count >= headerLine + SAMPLE_LINES || (chars += line.length) >= SAMPLE_CHARS)
    const sample = await peek(wholeLines(this.pieces), isEnough)
    const { delimiters, linesAbove } = await this.headerIn(sample)
    const delimiter = delimiters.at(-1)!
    this.passOver(sample.head.splice(0, linesAbove))

    let columns: Columns | undefined
    let [repeats, lastKey] = [0, '']
    for await (const row of rowsOf(sample.all, { delimiters, quotes: this.quotes })) {
      const { cells, lines } = row
      if (this.quotes !== false && hasOpenQuote(row, delimiter)) throw new OpenQuote()
      if (!columns) columns = this.columnsOf(row, keyField!, delimiter)
      else if (!singleHeader && columns.isRepeatedIn(cells)) repeats++
      else if (cells.some((cell) => cell.trim() !== '')) {
        if (!singleHeader && columns.isOtherHeader(cells)) throw otherHeader(cells)
        this.refuseDoubtfulQuotes(row, delimiter, columns.names.length)
        columns.checkWidth(cells, ragged)
        yield columns.documentOf(cells)
        lastKey = cells[columns.keyColumn]
      }
      this.line += lines.length
    }
    if (repeats > 0) this.notes.push(`Passed over ${counted(repeats, 'repeat')} of the header.`)
    if (/^\s*(grand |sub)?(total|sum)s?\b/i.test(lastKey)) {
      this.notes.push(
        `The last row is stored under the key ${quotedNames([lastKey])}. If it is a total, delete that key.`,
      )
    }
  }

  private async headerIn({ head, failure }: Peeked<string>): Promise<Header> {
    try {
      return await findHeader(head, this.options)
    } catch (error) {
      if (!failure) throw error
      // The header may be the very line that could not be read.
      this.line += head.length
      throw failure.error
    }
  }

  private passOver(lines: string[]): void {
    const titles = lines.filter((line) => /[^\s,;|"]/.test(line) && !statedDelimiter(line))
    if (titles.length > 0) this.notes.push(`Passed over ${counted(titles.length, 'line')} above the header.`)
    this.line += lines.length
  }

  private columnsOf({ cells, lines }: Row, keyField: string, delimiter: string): Columns {
    const columns = new Columns(cells, keyField)
    const renamed = columns.fields.filter((field, at) => columns.names[at] !== '' && field !== columns.names[at])
    if (renamed.length > 0) this.notes.push(`Columns that repeat a name are stored as ${quotedNames(renamed)}.`)
    // A file that quotes its header quotes its cells.
    if (lines[0].split(delimiter).some((name) => /^".*"$/.test(name.trim()))) this.quotes ??= true
    return columns
  }

  /** Throws if the row is as good with its quotes taken for text. */
  private refuseDoubtfulQuotes({ lines }: Row, delimiter: string, width: number): void {
    if (this.quotes !== undefined || !OFTEN_UNQUOTED.includes(delimiter)) return
    const isRow = (line: string): boolean =>
      line.trim() === '' || line.split(delimiter).length === width || this.options.ragged === true
    if (!(lines.length > 1 ? lines.every(isRow) : delimiter === '\t' && NEEDLESS_QUOTES.test(lines[0]))) return
    const reach = lines.length > 1 ? ` over ${lines.length} lines` : ''
    throw new Error(`Its quotes may enclose a cell${reach}, or be plain text. Say which: --quotes or --no-quotes.`)
  }
}

const otherHeader = (cells: string[]): Error =>
  new Error(
    `It reads as a second header, unlike the first: ${quotedNames(cells)}. Import each table by itself; ` +
      'or, if this is a record, add --single-header.',
  )
