// Makes a JSON object of a row's cells, which all stay text.
import { counted } from '../../terminal/units.js'
import { bareName } from './csv-header.js'
import { type Document, loosely, onlyNameLike } from './documents.js'

export class Columns {
  readonly keyColumn: number
  /** As the header has them, without spaces around them. */
  readonly names: string[]
  /** No two are alike, so that no cell is lost. */
  readonly fields: string[]
  private readonly looseNames: string[]

  constructor(header: readonly string[], keyField: string) {
    this.names = header.map((cell) => cell.trim())
    const bare = header.map(bareName)
    const key = onlyNameLike(bare, keyField)
    if (key === undefined) throw new Error(`The header has no column ${JSON.stringify(keyField)}. Check its quotes.`)
    this.keyColumn = bare.indexOf(key)
    if (bare.lastIndexOf(key) !== this.keyColumn) {
      throw new Error(`Two columns are named ${JSON.stringify(key)}. Rename the one that is not the key.`)
    }
    this.looseNames = bare.map(loosely)
    const taken = new Set(this.names)
    this.fields = this.names.map((name, at) => {
      if (name !== '' && this.names.indexOf(name) === at) return name
      const stem = name || `column ${at + 1}`
      let field = stem
      for (let count = 2; taken.has(field); count++) field = `${stem} ${count}`
      taken.add(field)
      return field
    })
  }

  /** Files that were joined have the header again. In a table of one column, that may as well be a key. */
  isRepeatedIn(cells: readonly string[]): boolean {
    const { names } = this
    return names.length > 1 && cells.length === names.length && cells.every((cell, at) => bareName(cell) === names[at])
  }

  /**
   * Whether a row reads as the header of a joined file with other columns: it has the key's name and another column's,
   * or the key's name in its place with only words beside it.
   */
  isOtherHeader(cells: readonly string[]): boolean {
    const key = this.looseNames[this.keyColumn]
    const loose = cells.map((cell) => loosely(bareName(cell)))
    if (this.names.length === 1 || !loose.includes(key)) return false
    if (loose.some((name) => name !== key && name !== '' && this.looseNames.includes(name))) return true
    return loose[this.keyColumn] === key && loose.every((name) => /\p{L}/u.test(name))
  }

  /** A row of another width may have lost or gained a delimiter anywhere, and with it the places of its cells. */
  checkWidth(cells: readonly string[], isRagged = false): void {
    const { names } = this
    const isShort = names.slice(cells.length).some(Boolean)
    const hasMore = cells.slice(names.length).some((cell) => cell !== '')
    if (!hasMore && (isRagged || (!isShort && cells.length <= names.length))) return
    const advice = [
      isShort
        ? 'Remove it if it is no record, or put quotes around a cell that holds a line break.'
        : 'Put quotes around a cell that holds the delimiter.',
      ...(hasMore ? [] : ['If rows differ only in the empty cells at their ends, add --ragged.']),
    ]
    throw new Error(`It has ${counted(cells.length, 'cell')}, and the header has ${names.length}. ${advice.join(' ')}`)
  }

  documentOf(cells: readonly string[]): Document {
    const { names, fields, keyColumn } = this
    const key = cells[keyColumn] ?? ''
    if (key.trim() === '') {
      throw new Error(`Its cell in the column ${JSON.stringify(fields[keyColumn])} is empty, so it has no key.`)
    }
    try {
      const members = fields.flatMap((field, at) => {
        const cell = cells[at] ?? ''
        return names[at] === '' && cell === '' ? [] : `${JSON.stringify(field)}:${JSON.stringify(cell)}`
      })
      return { key, text: `{${members.join(',')}}` }
    } catch (cause) {
      // Escapes can make it longer than a string may be.
      throw new Error('As JSON, it is over the limit of 256 MiB.', { cause })
    }
  }
}
