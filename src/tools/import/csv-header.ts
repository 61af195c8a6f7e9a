// Finds the header of a table among its first lines, and with it the delimiter: both are where the key's column is.
import { parse } from 'csv-parse/sync'
import { CsvError } from 'csv-parse'
import { namesLike, onlyNameLike, quotedNames } from './documents.js'

const DELIMITERS = [',', ';', '\t', '|']

export interface Header {
  delimiter: string
  /** There are spaces after the delimiters, which are then no part of the cells. */
  isPadded: boolean
  /** How many lines come before it. */
  linesAbove: number
  /** As they are written, without spaces around them. */
  names: string[]
  keyColumn: number
}

type Row = Omit<Header, 'keyColumn'>

/** As spreadsheets read it: a quote inside a cell is text, and rows may differ in length. */
export const DIALECT = { record_delimiter: '\n', relax_quotes: true, relax_column_count: true }

export const linesIn = (cells: readonly string[]): number =>
  cells.reduce((sum, cell) => sum + (cell.includes('\n') ? cell.split('\n').length - 1 : 0), 1)

const widthOf = ({ names }: Row): number => names.filter(Boolean).length

export function findHeader(lines: readonly string[], keyField: string | undefined): Header {
  // Excel reads the delimiter from such a first line.
  const stated = /^"?sep=(.)"?\n/i.exec(lines.at(0) ?? '')?.[1]
  const tables = (stated ? [stated] : DELIMITERS).map((delimiter) => rowsOf(lines, delimiter).slice(stated ? 1 : 0))
  const widest = (rows: Row[]): Row | undefined =>
    rows.toSorted((a, b) => widthOf(b) - widthOf(a) || a.linesAbove - b.linesAbove).at(0)
  const columns = quotedNames(widest(tables.flat())?.names.filter(Boolean) ?? [])
  if (keyField === undefined) {
    throw new Error(`It is not JSON. If it is CSV, say with --key which column holds the key: ${columns}.`)
  }
  const header = widest(tables.flatMap((rows) => headerAmong(rows, keyField) ?? []))
  if (!header)
    throw new Error(`It is not JSON, and read as CSV it has no column ${JSON.stringify(keyField)}, only ${columns}.`)
  const key = onlyNameLike(header.names, keyField)!
  if (header.names.indexOf(key) !== header.names.lastIndexOf(key)) {
    throw new Error(`Two columns are named ${JSON.stringify(key)}. Rename the one that is not the key.`)
  }
  return { ...header, keyColumn: header.names.indexOf(key) }
}

/**
 * A title is narrower than the header, or stands apart. So a row that follows one as wide as itself is data, even if a
 * cell of it reads like the key's name; and a lone cell is the header only of a table with one column.
 */
function headerAmong(rows: readonly Row[], keyField: string): Row | undefined {
  const named = rows.filter(
    (row, at) => namesLike(row.names, keyField).length > 0 && (at === 0 || widthOf(rows[at - 1]) < widthOf(row)),
  )
  return named.find((row) => widthOf(row) > 1) ?? named.at(0)
}

function rowsOf(lines: readonly string[], delimiter: string): Row[] {
  const rows: Row[] = []
  let linesAbove = 0
  const addRow = (cells: string[]): null => {
    const isPadded = cells.length > 1 && cells.slice(1).every((cell) => cell.startsWith(' '))
    const names = cells.map((cell) => (isPadded ? cell.trim().replace(/^"(.*)"$/s, '$1') : cell).trim())
    rows.push({ delimiter, isPadded, linesAbove, names })
    linesAbove += linesIn(cells)
    return null
  }
  try {
    parse(lines.join(''), { ...DIALECT, delimiter, on_record: addRow })
  } catch (error) {
    // The lines may end inside a quoted cell.
    if (!(error instanceof CsvError)) throw error
  }
  return rows
}
