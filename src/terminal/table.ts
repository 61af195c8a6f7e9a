import { createRequire } from 'node:module'
import { stripVTControlCharacters } from 'node:util'
import type * as StringWidth from 'string-width'
import { colours } from './colour.js'

export interface Column<Row> {
  title: string
  /** The caller escapes whatever a user wrote. */
  cell: (row: Row) => string
  /** Numbers align right. */
  right?: boolean
}

/** ASCII, and the signs that the tool itself prints. */
const NARROW = /^[ -~·×−√∞▁-█]*$/
// Loading string-width takes a quarter of a quick command's time, so it waits for a name that needs it, if Node lets it.
let library = process.features.require_module ? undefined : await import('string-width')

function widthOf(text: string): number {
  const plain = text.includes('\x1b') ? stripVTControlCharacters(text) : text
  if (NARROW.test(plain)) return plain.length
  library ??= createRequire(import.meta.url)('string-width') as typeof StringWidth
  return library.default(plain)
}

/** Lines of cells, two spaces apart, with each column as wide as its widest cell. */
export function alignCells(rows: readonly string[][], right: readonly (boolean | undefined)[] = []): string[] {
  const widths: number[] = []
  for (const row of rows) row.forEach((cell, at) => (widths[at] = Math.max(widths[at] ?? 0, widthOf(cell))))
  const pad = (cell: string, at: number, row: readonly string[]): string => {
    const padding = ' '.repeat(widths[at] - widthOf(cell))
    if (right[at]) return padding + cell
    return at === row.length - 1 ? cell : cell + padding
  }
  return rows.map((row) =>
    row
      .slice(0, row.findLastIndex(Boolean) + 1)
      .map(pad)
      .join('  '),
  )
}

/** A heading line, then a line for each row. */
export function table<Row>(columns: readonly Column<Row>[], rows: readonly Row[]): string[] {
  const cells = [columns.map(({ title }) => title), ...rows.map((row) => columns.map(({ cell }) => cell(row)))]
  const right = columns.map((column) => column.right)
  const lines = alignCells(cells, right)
  lines[0] = colours.bold(lines[0])
  return lines
}

/** Joins items into lines no wider than `columns`, breaking only between items. */
export function wrapItems(items: readonly string[], columns: number, separator = ' '): string[] {
  const lines: string[] = []
  for (const item of items) {
    const joined = `${lines.at(-1)}${separator}${item}`
    if (lines.length > 0 && widthOf(joined) <= columns) lines[lines.length - 1] = joined
    else lines.push(item)
  }
  return lines
}

/** The terminal's size. In a pipe, COLUMNS and LINES, or else 80 by 24. */
export function screenSize(): { columns: number; rows: number } {
  const { stdout, env } = process
  const fromEnv = (text = ''): number => (/^\d{1,4}$/.test(text) ? Number(text) : 0)
  return { columns: stdout.columns || fromEnv(env.COLUMNS) || 80, rows: stdout.rows || fromEnv(env.LINES) || 24 }
}

const PROSE_COLUMNS = 100

/** Breaks prose to fit a terminal, but never inside a "quoted command". In a pipe it stays one line. */
export function paragraph(text: string): string[] {
  if (!process.stdout.isTTY) return [text]
  return wrapItems(text.match(/"[^"]*"\S*|\S+/g) ?? [], Math.min(PROSE_COLUMNS, screenSize().columns))
}
