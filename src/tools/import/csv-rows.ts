// Lines into rows of cells. Only this file may import csv-parse, and only its main entry: each entry of its CommonJS
// build, which the installed tool loads, is a whole copy with classes of its own.
import { finished } from 'node:stream/promises'
import { Parser } from 'csv-parse'
import { hasCode } from '../../errors.js'
import { MAX_VALUE_BYTES } from '../../format/limits.js'

export interface Dialect {
  /** The ways in which the delimiter is written. The last is the bare one. */
  delimiters: string[]
  /** Whether a quote at the start of a cell opens it, or is text. Undefined if the user has not said. */
  quotes?: boolean
}

export interface Row {
  cells: string[]
  /** As they are in the input. */
  lines: string[]
}

const WRITE_CHARS = 16 * 1024

export class OpenQuote extends Error {
  constructor() {
    super(
      'A quote that opens a cell is not closed at its end. Inside a quoted cell, write a quote as two; ' +
        'or, if quotes are plain text in this file, add --no-quotes.',
    )
  }
}

/** Gives every row that comes before a fault, and then fails. */
export async function* rowsOf(
  lines: AsyncIterable<string> | Iterable<string>,
  { delimiters, quotes = true }: Dialect,
): AsyncGenerator<Row> {
  const parsed: string[][] = []
  const parser = new Parser({
    delimiter: delimiters,
    record_delimiter: ['\r\n', '\n', '\r'],
    quote: quotes && '"',
    // As in 5" disk. `hasOpenQuote` finds what else this lets through.
    relax_quotes: true,
    relax_column_count: true,
    max_record_size: MAX_VALUE_BYTES,
    on_record: (cells: string[]) => void parsed.push(cells),
  })
  const ending = finished(parser.resume()).catch((error: Error) => error)
  /** The lines that no row has been given for yet. */
  const waiting: string[] = []
  const takeRows = (): Row[] => parsed.splice(0).map((cells) => ({ cells, lines: waiting.splice(0, linesIn(cells)) }))
  let unwritten = ''
  let fault: Error | void
  try {
    for await (const line of lines) {
      waiting.push(line)
      unwritten += line
      if (unwritten.length < WRITE_CHARS) continue
      parser.write(unwritten)
      unwritten = ''
      yield* takeRows()
      if (parser.errored) break
    }
  } finally {
    parser.end(unwritten)
    fault = await ending
    yield* takeRows()
  }
  if (hasCode(fault, 'CSV_MAX_RECORD_SIZE')) throw new Error('It is over the limit of 256 MiB. Is a quote not closed?')
  if (fault) throw hasCode(fault, 'CSV_QUOTE_NOT_CLOSED') ? new OpenQuote() : fault
}

const linesIn = (cells: readonly string[]): number =>
  cells.reduce((sum, cell) => sum + (cell.match(/\r\n?|\n/g)?.length ?? 0), 1)

/** A cell whose closing quote has text after it keeps its quotes. That is right only if it took in nothing else. */
export function hasOpenQuote({ cells, lines }: Row, delimiter: string): boolean {
  const suspects = cells.filter((cell) => cell.startsWith('"'))
  const written = suspects.length > 0 ? lines.join('') : ''
  const isQuoted = (cell: string): boolean => written.includes(`"${cell.replaceAll('"', '""')}"`)
  const isAsTyped = (cell: string): boolean =>
    written.includes(cell) && !cell.includes(delimiter) && linesIn([cell]) === 1
  return !suspects.every((cell) => isQuoted(cell) || isAsTyped(cell))
}
