// What a store knows of a table, and the tables of its own in which it keeps that. docs/format.md has the bytes.
import { KiB } from './limits.js'

/** One key a table: its name, a zero byte, and its definition as JSON. Keys are never archived, so it is always at hand. */
export const DEFINITIONS = '\0tables'
/** The names of the tables that have an index for the owner to build. */
export const BUILDS = '\0builds'
/** The ranges whose index entries are still to be removed: a table's name, a zero byte and the start → the end. */
export const SWEEPS = '\0sweeps'
/**
 * client's id → number of its last proposal (6 bytes), time in milliseconds since 1970 (6), both little-endian; then
 * whether each delete and drop found something, and the results of each increment and take. A purge leaves only the
 * number and the time.
 */
export const RECEIPTS = '\0receipts'
const ENTRIES_PREFIX = '\0entries\0'
const TERMS_PREFIX = '\0terms\0'
const LEASES_PREFIX = '\0leases\0'

export const MAX_DEFINITION_BYTES = 12 * KiB
export const MIN_TABLE_CAP_BYTES = 1 * KiB

/** The entries of all of a table's indexes. */
export const entriesOf = (table: string): string => ENTRIES_PREFIX + table
/** For each key of a table, the entries that it has in the indexes. */
export const termsOf = (table: string): string => TERMS_PREFIX + table

/** The keys of a table that a lease hides from `take`, until they expire. */
export const leasesOf = (table: string): string => LEASES_PREFIX + table

/** The table whose index entries, terms or leases a table holds, if any. */
export function baseTableOf(name: string): string | undefined {
  const prefix = [ENTRIES_PREFIX, TERMS_PREFIX, LEASES_PREFIX].find((each) => name.startsWith(each))
  return prefix && name.slice(prefix.length)
}

/** Whether a table holds no data of its own. A copy may leave it out, if it has the indexes built anew. */
export const isDerivedTable = (name: string): boolean =>
  baseTableOf(name) !== undefined || name === BUILDS || name === SWEEPS

export interface TableSettings {
  readonly encoding?: string | undefined
  readonly keyEncoding?: string | undefined
  readonly compression?: boolean | undefined
  /** Null for none. */
  readonly ttlMs?: number | null | undefined
  readonly evict?: boolean | undefined
  /** Null for none. */
  readonly maxBytes?: number | null | undefined
}

/** An index as it is declared. It is on `fields`, or else by a function that `version` or `token` stands for. */
export interface IndexSpec {
  readonly name: string
  readonly unique: boolean
  readonly fields?: readonly string[] | undefined
  readonly multi?: boolean | undefined
  readonly version?: string | number | undefined
  /** Made up by the process that built an index with no `version`. Others adopt it once their function agrees. */
  readonly token?: string | undefined
}

export interface SavedIndex extends IndexSpec {
  /** Starts the keys of its entries. */
  readonly id: number
  /** Absent once every entry of the table has been indexed. A build is stuck at an entry that the index cannot take. */
  readonly build?: 'running' | 'stuck' | undefined
}

/** An index that is gone, and that a process which still declares it must not bring back. */
export interface RetiredIndex {
  readonly signature: string
  readonly by: 'drop' | 'replacement'
}

export interface TableDefinition extends TableSettings {
  readonly indexes: readonly SavedIndex[]
  readonly retired: readonly RetiredIndex[]
  readonly lastIndexId: number
}

export const NO_DEFINITION: TableDefinition = { indexes: [], retired: [], lastIndexId: 0 }

/** Equal for two indexes that give the same entries. */
export function signatureOf(spec: IndexSpec): string {
  let signature = signatures.get(spec)
  const { name, unique, fields, multi, version, token } = spec
  if (!signature) signatures.set(spec, (signature = JSON.stringify([name, unique, fields, multi, version, token])))
  return signature
}

/** Every query compares two signatures, and a spec never changes. */
const signatures = new WeakMap<IndexSpec, string>()

export const nameIn = (signature: string): string => (JSON.parse(signature) as string[])[0]

export const encodeDefinitionKey = (table: string, definition: TableDefinition): string =>
  `${table}\0${JSON.stringify(definition)}`

export function decodeDefinitionKey(key: Buffer): { table: string; definition: TableDefinition } {
  const nameBytes = key.indexOf(0)
  const definition = JSON.parse(key.toString('utf8', nameBytes + 1)) as TableDefinition
  return { table: key.toString('utf8', 0, nameBytes), definition }
}
