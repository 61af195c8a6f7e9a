import { invalid } from '../../errors.js'
import type { IndexSpec } from '../../format/table-definition.js'
import { checkFlag, checkFunction, checkName, checkOptions, describe } from '../checks.js'
import type { IndexKey } from './query.js'

/** Gives a value's key in an index: one, several, or none (undefined or null). It must depend on the value alone. */
export type IndexFunction<V> = (value: V) => IndexKey | null | undefined | readonly (IndexKey | null | undefined)[]

export interface IndexOptions<V> {
  key: IndexFunction<V>
  /** Refuse a write that would give two entries the same key in this index. */
  unique?: boolean | undefined
  /** With it, the index is known by its name and this, and is built anew when it changes. */
  version?: string | number | undefined
}

export interface FieldIndexOptions {
  /** Several make a compound key. 'address.city' looks inside. */
  fields: readonly string[]
  unique?: boolean | undefined
  /** One of the fields holds a list, and each element gets a key. */
  multi?: boolean | undefined
}

export type IndexDeclaration<V> = FieldIndexOptions | IndexFunction<V> | IndexOptions<V>

export interface CheckedIndex {
  readonly spec: IndexSpec
  /** Absent for an index on fields. */
  readonly keysOf?: IndexFunction<unknown>
}

const MAX_FIELDS = 16

export function checkIndex(name: string, declaration: IndexDeclaration<never>): CheckedIndex {
  if (checkName(name, "An index's name") === '') throw invalid("An index's name may not be empty.")
  const title = `Index ${JSON.stringify(name)}`
  const options = typeof declaration === 'function' ? { key: declaration } : (declaration ?? null)
  const isOnFields = typeof options === 'object' && options !== null && 'fields' in options
  checkOptions(
    options,
    isOnFields ? ['fields', 'unique', 'multi'] : ['fields', 'key', 'unique', 'version'],
    `${title}, unless it is a function,`,
  )
  const unique = checkFlag(options.unique, 'unique')
  if (isOnFields)
    return {
      spec: {
        name,
        unique,
        fields: checkFields(options.fields, title),
        multi: checkFlag(options.multi, 'multi') || undefined,
      },
    }
  const { key, version } = options as IndexOptions<unknown>
  checkFunction(key, `The key of index ${JSON.stringify(name)}, unless it has fields,`)
  if (version !== undefined && typeof version !== 'string' && !Number.isFinite(version)) {
    throw invalid(`An index's version must be a string or a number, not ${describe(version)}.`)
  }
  return { spec: { name, unique, version }, keysOf: key }
}

function checkFields(fields: unknown, title: string): string[] {
  if (!Array.isArray(fields) || fields.length === 0 || fields.length > MAX_FIELDS || fields.includes('')) {
    throw invalid(`${title} needs fields: an array of 1 to ${MAX_FIELDS} names, such as ['email'].`)
  }
  return fields.map((field) => checkName(field, "A field's name"))
}
