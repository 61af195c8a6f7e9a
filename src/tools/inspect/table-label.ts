import { BUILDS, DEFINITIONS, entriesOf, leasesOf, SWEEPS, termsOf } from '../../format/table-definition.js'
import { DEFAULT_TABLE, INTERNAL_TABLE_PREFIX, type TableName } from '../../store/engine.js'
import { isEarlierIndex } from '../../store/tables/earlier-indexes.js'
import { escapeText } from '../../terminal/escape.js'

const FIXED_LABELS = new Map([
  [DEFAULT_TABLE, '(default)'],
  [DEFINITIONS, '(definitions)'],
  [BUILDS, '(index builds)'],
  [SWEEPS, '(index sweeps)'],
])

/** A table's name as people are shown it. Tables that no user named are in parentheses. */
export function tableLabel(name: TableName): string {
  if (FIXED_LABELS.has(name)) return FIXED_LABELS.get(name)!
  if (!name.startsWith(INTERNAL_TABLE_PREFIX)) return escapeText(name)
  const parts = name.slice(1).split(INTERNAL_TABLE_PREFIX)
  const [, table = DEFAULT_TABLE, suffix = ''] = parts
  if (name === entriesOf(table)) return `(indexes of ${tableLabel(table)})`
  if (name === termsOf(table)) return `(index terms of ${tableLabel(table)})`
  if (name === leasesOf(table)) return `(leases of ${tableLabel(table)})`
  if (isEarlierIndex(name)) return `(old index ${escapeText(suffix)} of ${tableLabel(table)})`
  return `(${parts.map(escapeText).join(' ')})`
}
