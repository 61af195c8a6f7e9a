import type { CustomEncoding } from '../encodings/custom.js'
import type { Encoding } from '../encodings/encoding.js'
import { KEY_ENCODINGS, type KeyEncodingName } from '../encodings/keys.js'
import { type EncodingName, encodingOf } from '../encodings/values.js'
import { invalid } from '../errors.js'
import { MIN_TABLE_CAP_BYTES, type TableSettings } from '../format/table-definition.js'
import { checkChoice, checkFlag, checkObject, checkOptions, describe } from './checks.js'
import { type CheckedIndex, checkIndex, type IndexDeclaration } from './indexes/declarations.js'

/** They are saved with the table. One that is left out stays as it is saved. */
export interface TableOptions<V = unknown, I extends string = string> {
  /** How values are stored and read back. The default is 'buffer'. */
  encoding?: EncodingName | CustomEncoding<V> | undefined
  /** What keys are. The default is 'utf8'. */
  keyEncoding?: KeyEncodingName | undefined
  /** Deflate the values for which that pays. */
  compression?: boolean | undefined
  /** Milliseconds until a key expires, unless its put says otherwise. `null` lifts it. */
  ttl?: number | null | undefined
  /** Whether old keys are deleted to make room. Without it, the table does as the store's `evict` says. */
  evict?: boolean | undefined
  /** With `evict: true`: a cap on the table's live bytes, from 1 KiB. `null` lifts it. */
  maxBytes?: number | null | undefined
  indexes?: Record<I, IndexDeclaration<V>> | undefined
}

export interface CheckedTableOptions {
  readonly settings: TableSettings
  readonly values: Encoding | undefined
  readonly indexes: readonly CheckedIndex[]
}

const TABLE_OPTIONS = ['encoding', 'keyEncoding', 'compression', 'ttl', 'evict', 'maxBytes', 'indexes']

export function checkTableOptions(options: TableOptions<never> = {}): CheckedTableOptions {
  checkOptions(options, TABLE_OPTIONS, "A table's options")
  const { encoding, keyEncoding, compression, ttl, evict, maxBytes, indexes = {} } = options
  const values = encoding === undefined ? undefined : encodingOf(encoding)
  if (ttl !== undefined && ttl !== null && !(typeof ttl === 'number' && ttl > 0)) {
    throw invalid(`A table's ttl must be a number of milliseconds above 0, or null, not ${describe(ttl)}.`)
  }
  if (
    maxBytes !== undefined &&
    maxBytes !== null &&
    !(typeof maxBytes === 'number' && maxBytes >= MIN_TABLE_CAP_BYTES)
  ) {
    throw invalid(`A table's maxBytes must be a number of bytes from 1 KiB up, or null, not ${describe(maxBytes)}.`)
  }
  checkObject(indexes, 'indexes')
  const settings: TableSettings = {
    encoding: values?.name,
    keyEncoding:
      keyEncoding === undefined ? undefined : checkChoice(keyEncoding, Object.keys(KEY_ENCODINGS), 'keyEncoding'),
    compression: compression === undefined ? undefined : checkFlag(compression, 'compression'),
    ttlMs: ttl === Infinity ? null : ttl,
    evict: evict === undefined ? undefined : checkFlag(evict, 'evict'),
    maxBytes: capOf(maxBytes === undefined && evict === false ? null : maxBytes),
  }
  return { settings, values, indexes: Object.entries(indexes).map(([name, declared]) => checkIndex(name, declared)) }
}

const capOf = (maxBytes: number | null | undefined): number | null | undefined =>
  maxBytes === Infinity ? null : maxBytes && Math.floor(maxBytes)
