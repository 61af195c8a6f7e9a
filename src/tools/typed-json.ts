// Tuples and structured values as JSON. What JSON has no type for is an object with one field, a tag: {"$bigint": "7"}.
// docs/commands.md lists the tags.
import { isDate, isMap, isSet, isTypedArray } from 'node:util/types'
import { describe, SHOWN_CHARACTERS } from '../encodings/encoding.js'
import { findRoundedInteger } from '../encodings/json/numbers.js'
import { TYPED_ARRAYS } from '../encodings/structured/extensions.js'
import { invalid, messageOf } from '../errors.js'
import { isObject } from '../format/checks.js'
import { decodeBase64 } from './bytes.js'

/** A user's own data, of any shape. */
export type Json = null | boolean | number | string | Json[] | { [name: string]: Json }

const ODD_NUMBERS = ['NaN', 'Infinity', '-Infinity', '-0']
/** With a time it must have a zone, or its meaning would depend on the machine. */
const ISO_DATE = /^((?:\d{4}|[+-]\d{6})-\d\d-(\d\d))(?:T\d\d:\d\d(?::\d\d(?:\.\d{1,3})?)?(?:Z|[+-]\d\d:\d\d))?$/

interface Tag {
  /** What its content must be, for a refusal. */
  takes: string
  /** Gives `WRONG` for any other content. */
  read(content: unknown): unknown
}

const WRONG = Symbol('wrong')

const ofText = (takes: string, read: (text: string) => unknown): Tag => ({
  takes,
  read: (content) => (typeof content === 'string' ? (read(content) ?? WRONG) : WRONG),
})

const isPair = (item: unknown): boolean => Array.isArray(item) && item.length === 2

const TAGS = new Map<string, Tag>([
  ['$date', ofText('a time such as "2030-01-31T12:00:00Z"', dateOf)],
  ['$bigint', ofText('digits in a string', (text) => (/^-?\d+$/.test(text) ? BigInt(text) : undefined))],
  [
    '$number',
    ofText(`one of "${ODD_NUMBERS.join('", "')}"`, (text) => (ODD_NUMBERS.includes(text) ? +text : undefined)),
  ],
  ['$bytes', ofText('base64', decodeBase64)],
  ['$undefined', { takes: 'true', read: (content) => (content === true ? undefined : WRONG) }],
  [
    '$set',
    { takes: 'an array', read: (content) => (Array.isArray(content) ? new Set(content.map(fromTypedJson)) : WRONG) },
  ],
  ['$map', { takes: 'an array of [key, value]', read: mapOf }],
  [
    '$object',
    { takes: 'an object', read: (content) => (isObject(content) ? mapFields(content, fromTypedJson) : WRONG) },
  ],
  ...TYPED_ARRAYS.map((kind): [string, Tag] => [
    `$${kind.name}`,
    ofText('whole elements in base64', (text) => {
      const bytes = decodeBase64(text)
      return bytes && bytes.length % kind.BYTES_PER_ELEMENT === 0 ? new kind(new Uint8Array(bytes).buffer) : undefined
    }),
  ]),
])

/** `value` is what a tuple or the structured encoding has given. */
export function toTypedJson(value: unknown): Json {
  if (value === undefined) return { $undefined: true }
  if (typeof value === 'bigint') return { $bigint: String(value) }
  if (Object.is(value, -0)) return { $number: '-0' }
  if (typeof value === 'number' && !Number.isFinite(value)) return { $number: String(value) }
  if (typeof value !== 'object' || value === null) return value as Json
  if (Array.isArray(value)) return value.map(toTypedJson)
  if (isDate(value)) return { $date: value.toJSON() }
  if (isMap(value)) return { $map: toTypedJson([...value]) }
  if (isSet(value)) return { $set: toTypedJson([...value]) }
  if (isTypedArray(value)) {
    const base64 = Buffer.from(value.buffer, value.byteOffset, value.byteLength).toString('base64')
    return { [Buffer.isBuffer(value) ? '$bytes' : `$${value.constructor.name}`]: base64 }
  }
  const fields = mapFields(value, toTypedJson)
  return tagIn(value) ? { $object: fields } : fields
}

export function fromTypedJson(json: unknown): unknown {
  if (Array.isArray(json)) return json.map(fromTypedJson)
  if (!isObject(json)) return json
  const name = tagIn(json)
  if (!name) return mapFields(json, fromTypedJson)
  const [tag, [content]] = [TAGS.get(name)!, Object.values<unknown>(json)]
  const value = tag.read(content)
  if (value !== WRONG) return value
  const given = typeof content === 'string' ? JSON.stringify(content.slice(0, SHOWN_CHARACTERS)) : describe(content)
  throw invalid(
    `"${name}" takes ${tag.takes}, not ${given}. If it is a plain field, write {"$object": {"${name}": …}}.`,
  )
}

export function parseTypedJson(text: string): unknown {
  let json: unknown
  try {
    json = JSON.parse(text.replace(/^\ufeff/, ''))
  } catch (error) {
    throw invalid(`It is not JSON: ${messageOf(error)}.`)
  }
  refuseRounding(text, json)
  return fromTypedJson(json)
}

export function refuseRounding(text: string, json: unknown): void {
  const digits = findRoundedInteger(text, json)?.slice(0, SHOWN_CHARACTERS)
  if (digits !== undefined)
    throw invalid(`The number ${digits} would be rounded. Write it as {"$bigint": "${digits}"}.`)
}

function tagIn(object: object): string | undefined {
  const names = Object.keys(object)
  return names.length === 1 && TAGS.has(names[0]) ? names[0] : undefined
}

function mapFields<T>(object: object, convert: (field: unknown) => T): Record<string, T> {
  return Object.fromEntries(Object.entries(object).map(([name, field]) => [name, convert(field)]))
}

function mapOf(content: unknown): unknown {
  return Array.isArray(content) && content.every(isPair)
    ? new Map(fromTypedJson(content) as [unknown, unknown][])
    : WRONG
}

function dateOf(text: string): Date | undefined {
  const [, day, dayOfMonth] = ISO_DATE.exec(text) ?? []
  // JavaScript takes 30 February for a day in March.
  const isReal = day !== undefined && new Date(day).getUTCDate() === Number(dayOfMonth)
  return isReal && !Number.isNaN(Date.parse(text)) ? new Date(text) : undefined
}
