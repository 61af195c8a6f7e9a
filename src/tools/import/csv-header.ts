// The header is the first row that names the key's column, and the delimiter is what stands beside that name.
import { OpenQuote, type Row, rowsOf } from './csv-rows.js'
import { namesLike, quotedNames } from './documents.js'

const DELIMITERS = [',', ';', '\t', '|']

export interface HeaderOptions {
  keyField?: string
  delimiter?: string
  quotes?: boolean
  /** Counted from 1. */
  headerLine?: number
}

export interface Header {
  delimiters: string[]
  linesAbove: number
}

interface Candidate {
  delimiter: string
  linesAbove: number
  cells: string[]
  /** The cells that are not empty. */
  names: string[]
  /** The row before it, read with the same delimiter. */
  previous: Candidate | undefined
}

/** Excel reads the delimiter from such a first line. */
export const statedDelimiter = (line = ''): string | undefined => /^"?sep=(.)"?[\r\n]/i.exec(line)?.[1]

/** After a space, or the byte-order mark of a joined file, a name still has its quotes. */
export const bareName = (cell: string): string =>
  cell
    .trim()
    .replace(/^"(.*)"$/s, '$1')
    .trim()

/** `lines` are the first of the input. */
export async function findHeader(lines: readonly string[], options: HeaderOptions): Promise<Header> {
  const { keyField, headerLine } = options
  const stated = statedDelimiter(lines.at(0))
  const given = options.delimiter ?? stated
  const skipped = headerLine ? headerLine - 1 : stated ? 1 : 0
  const tables = await Promise.all(
    (given ? [given] : DELIMITERS).map((delimiter) => candidatesIn(lines, skipped, delimiter, options.quotes)),
  )
  const rows = tables
    .flatMap((table) => (headerLine ? table.slice(0, 1) : table))
    .sort((a, b) => a.linesAbove - b.linesAbove)
  const named = rows.filter(({ names }) => keyField !== undefined && namesLike(names, keyField).length > 0)
  const header = named.find(({ cells }) => cells.length > 1) ?? named.at(0)
  if (!header) throw noHeader(rows, keyField)
  if (header.cells.length > 1 && named.some((row) => row !== header && row.linesAbove === header.linesAbove)) {
    throw new Error(`Line ${header.linesAbove + 1} is a header with more than one delimiter. Choose with --delimiter.`)
  }
  if (hasTableAbove(header, named)) {
    throw new Error(
      `Line ${header.linesAbove + 1} names the column ${JSON.stringify(keyField)}, but what is above it reads as ` +
        `rows, not as a title. Say which line is the header, as in --header-line ${header.linesAbove + 1}.`,
    )
  }
  return { delimiters: spellingsOf(header), linesAbove: header.linesAbove }
}

async function candidatesIn(
  lines: readonly string[],
  linesAbove: number,
  delimiter: string,
  quotes?: boolean,
): Promise<Candidate[]> {
  const rows: Candidate[] = []
  const add = ({ cells, lines }: Row): void => {
    rows.push({ delimiter, linesAbove, cells, names: cells.map(bareName).filter(Boolean), previous: rows.at(-1) })
    linesAbove += lines.length
  }
  try {
    for await (const row of rowsOf(lines.slice(linesAbove), { delimiters: [delimiter], quotes })) add(row)
  } catch (error) {
    // The lines may end inside a quoted cell.
    if (!(error instanceof OpenQuote)) throw error
  }
  return rows
}

function noHeader(rows: Candidate[], keyField: string | undefined): Error {
  const widest = rows.toSorted((a, b) => b.names.length - a.names.length).at(0)
  if (!widest) return new Error('It is not JSON, and read as CSV it has no header. Is a quote not closed?')
  const columns = quotedNames(widest.names)
  if (keyField === undefined) {
    return new Error(`It is not JSON. If it is CSV, say with --key which column holds the key: ${columns}.`)
  }
  return new Error(
    `It is not JSON, and read as CSV it has no column ${JSON.stringify(keyField)}, only ${columns}. ` +
      'Check --key, or give --delimiter or --header-line.',
  )
}

/** A line of a title is narrower than the header, or else a single one with an empty row below it. */
function hasTableAbove(header: Candidate, named: readonly Candidate[]): boolean {
  for (let row = header; row.previous; row = row.previous) {
    const above = row.previous
    const isWide = (each?: Candidate): boolean => (each?.names.length ?? 0) >= header.names.length
    if (isWide(above) && row.names.length > 0) return true
    // The key's name alone, with more below it, is the header of a single column.
    if (named.includes(above) && row !== header && row.names.length > 0) return true
  }
  return false
}

/** A space that the header has beside every delimiter is a part of the delimiter. No other space is taken off a cell. */
function spellingsOf({ cells, delimiter }: Candidate): string[] {
  const hasSpaceAfter = cells.length > 1 && cells.slice(1).every((cell) => cell.startsWith(' '))
  if (!hasSpaceAfter) return [delimiter]
  const hasSpaceBefore = cells.slice(0, -1).every((cell) => cell.endsWith(' '))
  return [...(hasSpaceBefore ? [` ${delimiter} `] : []), `${delimiter} `, delimiter]
}
