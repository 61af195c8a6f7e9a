import { textOf } from '../../encodings/encoding.js'
import { decodeTuple } from '../../encodings/tuple.js'
import { hasCode, invalid, messageOf, SegstoreError } from '../../errors.js'
import type { IndexSpec, TableDefinition } from '../../format/table-definition.js'
import { type Binary, fromBinary } from '../../keys/span.js'
import { indexKeyOf } from './terms.js'

export const titleOf = (table: string, { name }: Pick<IndexSpec, 'name'>): string =>
  `Index ${JSON.stringify(name)} of table ${JSON.stringify(table)}`

export function cannotIndex(table: string, index: Pick<IndexSpec, 'name'>, cause: unknown): SegstoreError {
  const code = hasCode(cause, 'SEGSTORE_TOO_LARGE') ? 'SEGSTORE_TOO_LARGE' : 'SEGSTORE_INVALID'
  return new SegstoreError(code, `${titleOf(table, index)} cannot take a value: ${messageOf(cause)}`, { cause })
}

export function lacksFunction(table: string, index: IndexSpec): SegstoreError {
  const title = index.name === '' ? `An index of table ${JSON.stringify(table)}` : titleOf(table, index)
  const problem = `${title} is unique, and this program lacks the function that checks it.`
  return invalid(
    `${problem} Declare the index as it was last declared, or remove it with dropIndex(${JSON.stringify(index.name)}). ` +
      'A command that is sure to store no duplicate may use --force.',
  )
}

export function retirementWarning(table: string, index: Pick<IndexSpec, 'name'>): string {
  const problem = `${titleOf(table, index)} has been dropped or replaced since a program declared it`
  const advice = 'To go back to that declaration, call dropIndex and declare it again.'
  return `${problem}. The table may now hold what it refused, and that program's find reads the whole table. ${advice}`
}

/** `holder` has the term already. */
export function duplicateError(
  table: string,
  definition: TableDefinition,
  index: IndexSpec,
  term: Binary,
  holder: Binary,
  key: Binary,
): SegstoreError {
  const [holderKey, newKey] = [holder, key].map((each) => keyOf(definition, fromBinary(each)))
  const problem = `${titleOf(table, index)} is unique, and ${shown(newKey)} would have the same key in it as ${shown(holderKey)}.`
  const duplicate = { index: index.name, indexKey: indexKeyOf(term), key: holderKey }
  return new SegstoreError('SEGSTORE_INVALID', `${problem} Give one of them another, or delete it.`, { duplicate })
}

function keyOf({ keyEncoding }: TableDefinition, bytes: Buffer): unknown {
  if (keyEncoding === 'tuple') return decodeTuple(bytes) ?? bytes
  return keyEncoding === 'buffer' ? bytes : (textOf(bytes) ?? bytes)
}

function shown(key: unknown): string {
  if (Array.isArray(key)) return `[${key.map(shown).join(', ')}]`
  return key instanceof Buffer ? `0x${key.toString('hex')}` : typeof key === 'bigint' ? `${key}n` : JSON.stringify(key)
}
