// Which of a table's keys and values the tool shows and takes as typed JSON. All others are bytes or text to it.
import { textOf } from '../encodings/encoding.js'
import { KEY_ENCODINGS } from '../encodings/keys.js'
import { structured } from '../encodings/structured/structured.js'
import { decodeTuple } from '../encodings/tuple.js'
import { hasCode, invalid, messageOf } from '../errors.js'
import { MiB } from '../format/limits.js'
import { DEFAULT_TABLE, type Reader, type TableName } from '../store/engine.js'
import { bytesField } from './bytes.js'
import { type Json, parseTypedJson, toTypedJson } from './typed-json.js'

/** JSON can be 20 times as long as MessagePack, and V8 limits the length of a string. */
const MAX_SHOWN_VALUE_BYTES = 16 * MiB

export interface TableForm {
  hasTupleKeys?: boolean | undefined
  hasStructuredValues?: boolean | undefined
  hasTtl?: boolean | undefined
}

/** As `BytesField`, where a tuple is an array. */
export type KeyField<Name extends string> = Partial<Record<Name, string | Json[]> & Record<`${Name}Base64`, string>>

/** The default table may hold anything, whatever has been declared for it. */
export function formOf(reader: Pick<Reader, 'definition'>, table: TableName): TableForm {
  const { encoding, keyEncoding, ttlMs } = reader.definition(table) ?? {}
  const hasTtl = Boolean(ttlMs)
  if (table === DEFAULT_TABLE) return { hasTtl }
  return { hasTupleKeys: keyEncoding === 'tuple', hasStructuredValues: encoding === 'structured', hasTtl }
}

/** As `formOf`, for a caller that asks for each entry of a state that does not change. */
export function formsIn(reader: Reader): (table: TableName) => TableForm {
  const forms = new Map<TableName, TableForm>()
  return (table) => forms.get(table) ?? forms.set(table, formOf(reader, table)).get(table)!
}

/** Undefined for a key that is to be shown as bytes. */
export function keyAsJson(key: Buffer, { hasTupleKeys }: TableForm): Json[] | undefined {
  return hasTupleKeys ? decodeTuple(key)?.map(toTypedJson) : undefined
}

export function keyField<Name extends string>(name: Name, key: Buffer, form: TableForm): KeyField<Name> {
  const tuple = keyAsJson(key, form)
  return (tuple ? { [name]: tuple } : bytesField(name, key)) as KeyField<Name>
}

/** Undefined for a value that is to be shown as bytes, as one is that its JSON would not give back exactly. */
export function valueAsJson(bytes: Buffer, { hasStructuredValues }: TableForm): Json | undefined {
  if (!hasStructuredValues || bytes.length > MAX_SHOWN_VALUE_BYTES) return undefined
  try {
    const value = structured.decode(bytes)
    return bytes.equals(structuredBytes(value)) ? toTypedJson(value) : undefined
  } catch (error) {
    if (hasCode(error, 'SEGSTORE_INVALID')) return undefined
    throw error
  }
}

export const tupleBytes = (tuple: unknown): Buffer => Buffer.from(KEY_ENCODINGS.tuple.encode(tuple))
export const structuredBytes = (value: unknown): Buffer => Buffer.from(structured.encode(value))

export function parseTuple(text: string): Buffer {
  const advice = 'The keys of this table are tuples: write a JSON array, such as ["acme",42].'
  if (!text.trimStart().startsWith('[')) throw invalid(advice)
  return withAdvice(advice, () => tupleBytes(parseTypedJson(text)))
}

export function parseStructured(bytes: Buffer): Buffer {
  return withAdvice('The values of this table are structured: write JSON, or give the stored bytes with --raw.', () => {
    const text = textOf(bytes)
    if (text === undefined) throw invalid('It is not UTF-8.')
    return structuredBytes(parseTypedJson(text))
  })
}

function withAdvice(advice: string, parse: () => Buffer): Buffer {
  try {
    return parse()
  } catch (error) {
    throw invalid(`${advice} ${messageOf(error)}`)
  }
}
