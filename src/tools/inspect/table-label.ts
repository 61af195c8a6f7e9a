import { DEFAULT_TABLE, INTERNAL_TABLE_PREFIX, type TableName } from '../../store/engine.js'
import { escapeText } from '../../terminal/escape.js'

/** A table's name as people are shown it. Tables that no user named are in parentheses. */
export function tableLabel(name: TableName): string {
  if (name === DEFAULT_TABLE) return '(default)'
  if (!name.startsWith(INTERNAL_TABLE_PREFIX)) return escapeText(name)
  return `(${name.slice(1).split(INTERNAL_TABLE_PREFIX).map(escapeText).join(' ')})`
}
