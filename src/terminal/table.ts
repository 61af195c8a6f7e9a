import stringWidth from 'string-width'
import { colours } from './colour.js'

export interface Column<Row> {
  title: string
  /** The caller escapes whatever a user wrote. */
  cell: (row: Row) => string
  /** Numbers align right. */
  right?: boolean
}

export function widthOf(text: string): number {
  return /^[ -~]*$/.test(text) ? text.length : stringWidth(text)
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
