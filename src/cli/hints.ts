// An empty answer says where the keys are.
import { INODES } from '../files/layout.js'
import { DEFAULT_TABLE, type Engine, type TableName } from '../store/engine.js'
import { escapeText } from '../terminal/escape.js'
import { counted } from '../terminal/units.js'
import { tableLabel } from '../tools/inspect/table-label.js'
import { holdsUserKeys } from '../tools/user-tables.js'
import { formatKey, type KeyArguments } from './keys.js'

const MOST_NAMES = 10

type Contents = Pick<Engine, 'tableSizes' | 'locate' | 'scan'>

function listed(names: readonly string[]): string {
  return names.slice(0, MOST_NAMES).join(', ') + (names.length > MOST_NAMES ? ' and more' : '')
}

export const tablePhrase = (table: TableName): string =>
  table === DEFAULT_TABLE ? 'the default table' : `the table "${tableLabel(table)}"`

export function noSuchTable(store: Contents, table: TableName): Error {
  const named = store.tableSizes().filter(({ name }) => name !== DEFAULT_TABLE && holdsUserKeys(name))
  const shown = named.map(({ name }) => `"${tableLabel(name)}"`).sort()
  return new Error(`There is no table "${escapeText(table)}". The store has ${listed(shown) || 'no named tables'}.`)
}

/** What the store holds, but for the table that was asked. Empty if that is nothing. */
export function whatElse(store: Contents, asked?: TableName): string {
  const sizes = store.tableSizes().filter(({ name, keys }) => keys > 0 && name !== asked)
  const tables = sizes.filter(({ name }) => holdsUserKeys(name)).sort((a, b) => b.keys - a.keys)
  const shown = tables.map(({ name, keys }) => `${tableLabel(name)} with ${counted(keys, 'key')}`)
  // The root directory has an inode too.
  const hasFiles = sizes.some(({ name, keys }) => name === INODES && keys > 1)
  return [
    tables.length > 0 &&
      `Keys are in ${tables.length > 1 ? 'the tables' : 'the table'} ${listed(shown)}: choose with --table.`,
    hasFiles && 'The store holds files: see "segstore fs ls".',
  ]
    .filter(Boolean)
    .join(' ')
}

/** Where to look for a key that its table lacks. */
export function whereKeyIs(store: Contents, table: TableName, key: Buffer): string {
  const names = store.tableSizes().map(({ name }) => name)
  const others = names.filter((name) => holdsUserKeys(name) && store.locate(name, key)).map(tableLabel)
  if (others.length === 0) return whatElse(store, table)
  return `It is in ${others.length > 1 ? 'the tables' : 'the table'} ${listed(others)}: choose with --table.`
}

/** Why a range of a table has no keys. */
export function whyNoKeys(store: Contents, table: TableName, args: KeyArguments): string {
  const [first, last] = [false, true].map((reverse) => store.scan(table, { reverse }, 1).at(0)?.key)
  const elsewhere = whatElse(store, table)
  if (!first || !last)
    return elsewhere ? `There are no keys in ${tablePhrase(table)}. ${elsewhere}` : 'The store has no keys.'
  const ends = `from "${formatKey(first, args)}" to "${formatKey(last, args)}"`
  return `No key is in that range. The keys of ${tablePhrase(table)} go ${ends}. ${elsewhere}`.trimEnd()
}
