import type { Encoding } from '../../encodings/encoding.js'
import { encodingNamed } from '../../encodings/values.js'
import { invalid } from '../../errors.js'
import type { IndexSpec, TableDefinition } from '../../format/table-definition.js'
import type { Binary } from '../../keys/span.js'
import { isComputable } from './declaration.js'
import { cannotIndex } from './refusals.js'
import { distinctTerms } from './terms.js'

/** Gives the terms that a stored value has in one index. Throws SEGSTORE_INVALID for a value that the index cannot take. */
export type Indexer = (value: Buffer) => Binary[]

/** Undefined for an index that takes a program's own code. */
export function indexerOf(table: string, index: IndexSpec, definition: TableDefinition): Indexer | undefined {
  return isComputable(index, definition) ? fieldIndexer(table, index, encodingNamed(definition.encoding!)!) : undefined
}

export function fieldIndexer(table: string, index: IndexSpec, encoding: Encoding): Indexer {
  return (bytes) => {
    try {
      return fieldTerms(index, encoding.decode(bytes))
    } catch (error) {
      throw cannotIndex(table, index, error)
    }
  }
}

/** A value that has none of the fields has no entry. In a compound key, a missing field is null. */
export function fieldTerms({ fields, multi }: IndexSpec, value: unknown): Binary[] {
  const parts = fields!.map((path) => fieldOf(value, path) ?? null)
  const lists = parts.flatMap((part, at) => (isList(part) ? [at] : []))
  if (lists.length > (multi ? 1 : 0)) {
    const advice = multi
      ? 'Only one field of an index may be.'
      : 'Give the index multi: true, for one key for each element.'
    throw invalid(`The field ${JSON.stringify(fields![lists.at(-1)!])} is a list. ${advice}`)
  }
  const keys =
    lists.length === 0
      ? [parts]
      : [...(parts[lists[0]] as Iterable<unknown>)].map((each) => parts.with(lists[0], each ?? null))
  const present = keys.filter((key) => key.some((part) => part !== null))
  return distinctTerms(parts.length === 1 ? present.map(([only]) => only) : present)
}

const isList = (part: unknown): boolean =>
  Array.isArray(part) || Object.prototype.toString.call(part) === '[object Set]'

/** A path looks inside objects. Through a list it gives what it finds in each element. */
function fieldOf(value: unknown, path: string): unknown {
  if (typeof value !== 'object' || value === null) return undefined
  if (Object.hasOwn(value, path)) return (value as Record<string, unknown>)[path]
  const dotAt = path.indexOf('.')
  const name = dotAt < 0 ? path : path.slice(0, dotAt)
  if (Object.hasOwn(value, name)) return fieldOf((value as Record<string, unknown>)[name], path.slice(dotAt + 1))
  return Array.isArray(value) ? value.flatMap((element) => fieldOf(element, path)) : undefined
}
