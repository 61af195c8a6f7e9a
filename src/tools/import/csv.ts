// Rows of CSV or TSV, as spreadsheets save them. Each becomes a JSON object of its cells, which all stay text.
import { finished } from 'node:stream/promises'
import { Parser } from 'csv-parse'
import { parse } from 'csv-parse/sync'
import { hasCode } from '../../errors.js'
import { MAX_VALUE_BYTES } from '../../format/limits.js'
import { counted } from '../../terminal/units.js'
import { DIALECT, findHeader, type Header, linesIn } from './csv-header.js'
import type { Document, DocumentReader } from './documents.js'
import { isBlank, type Text } from './text.js'

/** The header is looked for in this many lines, or as many as hold this much. */
const SAMPLE_LINES = 40
const SAMPLE_CHARS = 1024 * 1024
const WRITE_CHARS = 16 * 1024
const OPEN_QUOTE = 'A quote that opens a cell is not closed. Inside a quoted cell, write a quote as two.'

export class CsvReader implements DocumentReader {
  line: number
  readonly notes: string[] = []

  constructor(
    private readonly text: Text,
    private readonly keyField: string | undefined,
  ) {
    this.line = text.line
  }

  async *documents(): AsyncGenerator<Document, void> {
    const { lines, failure } = await this.sample()
    const header = await this.headerOf(lines, failure)
    const titles = lines.splice(0, header.linesAbove).filter((line) => /[^\s,;|"]/.test(line) && !/^"?sep=/i.test(line))
    if (titles.length > 0) this.notes.push(`Passed over ${counted(titles.length, 'line')} above the header.`)
    this.line += header.linesAbove

    const nextLine = async (): Promise<string | undefined> =>
      lines.shift() ?? (failure ?? (() => this.text.nextLine()))()
    let fields: string[] | undefined
    let last: string[] | undefined
    for await (const cells of rowsOf(nextLine, header)) {
      if (!fields) fields = fieldNames(cells)
      else if (!cells.every(isBlank) && !repeats(cells, header)) yield documentOf((last = cells), fields, header)
      this.line += linesIn(cells)
    }
    if (last && isFooter(last, header)) {
      const key = JSON.stringify(last[header.keyColumn].slice(0, 80))
      this.notes.push(`The last row is stored under the key ${key}. If it is a total or a footnote, delete that key.`)
    }
  }

  private async headerOf(lines: string[], failure?: () => Promise<never>): Promise<Header> {
    try {
      return findHeader(lines, this.keyField)
    } catch (error) {
      if (!failure) throw error
      // The header may be the very line that could not be read.
      this.line = this.text.line
      return failure()
    }
  }

  /** If a line cannot be read, the rows before it are still stored, so the failure waits for its turn. */
  private async sample(): Promise<{ lines: string[]; failure?: () => Promise<never> }> {
    const lines: string[] = []
    for (let chars = 0; lines.length < SAMPLE_LINES && chars < SAMPLE_CHARS;) {
      const reading = this.text.nextLine()
      const line = await reading.catch(() => null)
      if (line === null) return { lines, failure: () => reading as Promise<never> }
      if (line === undefined) break
      lines.push(line)
      chars += line.length
    }
    return { lines }
  }
}

async function* rowsOf(nextLine: () => Promise<string | undefined>, header: Header): AsyncGenerator<string[]> {
  const rows: string[][] = []
  const options = { ...DIALECT, delimiter: header.delimiter, trim: header.isPadded, max_record_size: MAX_VALUE_BYTES }
  const parser = new Parser({ ...options, on_record: (cells: string[]) => void rows.push(cells) })
  const ending = finished(parser.resume()).catch((error: Error) => error)
  /** The lines that the parser has taken, and given no row for yet. */
  const unparsed: string[] = []
  function* parsedRows(): Generator<string[]> {
    for (const cells of rows.splice(0)) {
      const lines = unparsed.splice(0, linesIn(cells))
      // Read loosely, a stray quote would join rows without a word. So a row of several lines must be strictly right.
      if (lines.length > 1 && cells.some((cell) => cell.startsWith('"'))) checkStrictly(lines, options)
      yield cells
    }
  }
  let unwritten = ''
  let reading: Promise<string | undefined>
  for (let line; !parser.errored && (line = await (reading = nextLine()).catch(() => undefined)) !== undefined;) {
    unparsed.push(line)
    unwritten += line
    if (unwritten.length < WRITE_CHARS) continue
    parser.write(unwritten)
    unwritten = ''
    yield* parsedRows()
  }
  parser.end(unwritten)
  const fault = await ending
  yield* parsedRows()
  await reading!
  if (hasCode(fault, 'CSV_MAX_RECORD_SIZE')) throw new Error(`It is over the limit of 256 MiB. Is a quote not closed?`)
  if (fault) throw hasCode(fault, 'CSV_QUOTE_NOT_CLOSED') ? new Error(OPEN_QUOTE) : fault
}

function checkStrictly(lines: string[], options: object): void {
  try {
    parse(lines.join(''), { ...options, relax_quotes: false })
  } catch (cause) {
    throw new Error(OPEN_QUOTE, { cause })
  }
}

const isFooter = (cells: string[], { names, keyColumn }: Header): boolean =>
  /^\s*(grand |sub)?(total|sum)s?\b/i.test(cells[keyColumn]) || (names.length > 1 && cells.length === 1)

/** Files that were joined have the header again. In a table of one column, that may as well be a key. */
const repeats = (cells: string[], { names }: Header): boolean =>
  names.length > 1 &&
  cells.length === names.length &&
  cells.every((cell, at) => cell.trim().replace(/^"(.*)"$/, '$1') === names[at])

/** A second column of one name is `name 2`, so that neither is lost. A column without a name stays without. */
function fieldNames(cells: string[]): string[] {
  const taken = new Set<string>()
  return cells.map((cell) => {
    let name = cell.trim()
    for (let count = 2; name !== '' && taken.has(name); count++) name = `${cell.trim()} ${count}`
    taken.add(name)
    return name
  })
}

function documentOf(cells: string[], fields: string[], { keyColumn }: Header): Document {
  if (cells.slice(fields.length).some((cell) => cell.trim() !== '')) {
    const advice = 'Put quotes around a cell that holds the delimiter.'
    throw new Error(`It has ${counted(cells.length, 'cell')}, and the header has ${fields.length}. ${advice}`)
  }
  const key = cells[keyColumn] ?? ''
  if (key.trim() === '')
    throw new Error(`Its cell in the column ${JSON.stringify(fields[keyColumn])} is empty, so it has no key.`)
  try {
    const members = fields.flatMap((name, at) => {
      const cell = cells[at] ?? ''
      return name === '' && cell === '' ? [] : `${JSON.stringify(name || `column ${at + 1}`)}:${JSON.stringify(cell)}`
    })
    return { key, text: `{${members.join(',')}}` }
  } catch (cause) {
    // Escapes can make it longer than a string may be.
    throw new Error('As JSON, it is over the limit of 256 MiB.', { cause })
  }
}
