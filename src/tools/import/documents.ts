// What the readers of JSON and CSV give, and how a record's key is found.
import { checkKey, describe } from '../../api/checks.js'
import { isObject } from '../../format/checks.js'
import { parseTuple, structuredBytes, type TableForm, tupleBytes } from '../table-form.js'
import { fromTypedJson, parseTypedJson, refuseRounding } from '../typed-json.js'

export type JsonObject = Record<string, unknown>

/** A record as JSON text. One from CSV knows its key, and one from JSON its fields. */
export type Document = { text: string; key: string } | { text: string; object: JsonObject }

export interface DocumentReader {
  /** Where the record that is being read, or was last given, starts. */
  readonly line: number
  /** Sentences on what was passed over. */
  readonly notes: string[]
  documents(): AsyncGenerator<Document, void>
}

const NUMBER = /-?\d[\d.eE+-]*/g
const SHOWN_FIELDS = 12

/** Rewrites what lies between the strings of valid JSON. A regular expression for a string can overflow its stack. */
export function outsideStrings(json: string, rewrite: (between: string) => string): string {
  let result = ''
  for (let at = 0; ;) {
    const start = json.indexOf('"', at)
    if (start < 0) return result + rewrite(json.slice(at))
    let end = start + 1
    while (json[end] !== '"') end += json[end] === '\\' ? 2 : 1
    result += rewrite(json.slice(at, start)) + json.slice(start, end + 1)
    at = end + 1
  }
}

export const loosely = (name: string): string => name.normalize().replace(/\s/g, '').toLowerCase()

/** Of `names`, the one that is `wanted`; or else those that differ from it only in case or spaces. */
export function namesLike(names: readonly string[], wanted: string): string[] {
  return names.includes(wanted) ? [wanted] : names.filter((name) => loosely(name) === loosely(wanted))
}

export function quotedNames(names: readonly string[]): string {
  const shown = names.slice(0, SHOWN_FIELDS).map((name) => JSON.stringify(name.slice(0, 40)))
  return shown.join(', ') + (names.length > SHOWN_FIELDS ? ' and more' : '')
}

export function onlyNameLike(names: readonly string[], wanted: string): string | undefined {
  const like = namesLike(names, wanted)
  if (like.length <= 1) return like.at(0)
  throw new Error(`${JSON.stringify(wanted)} could be any of ${quotedNames(like)}. Give --key exactly.`)
}

export const valueOf = ({ text }: Document, { hasStructuredValues }: TableForm): Buffer =>
  hasStructuredValues ? structuredBytes(parseTypedJson(text)) : Buffer.from(text)

/** A tuple is an array, or in a cell an array's JSON. */
export function keyOf(document: Document, field: string, { hasTupleKeys }: TableForm): Buffer {
  if (!hasTupleKeys) return textKeyOf(document, field)
  const parts = 'object' in document && fieldOf(document.object, field)
  if (!Array.isArray(parts)) return parseTuple(textKeyOf(document, field).toString())
  refuseRounding(document.text, parts)
  return tupleBytes(fromTypedJson(parts))
}

/** A string's characters, or a number's digits as they are written. */
function textKeyOf(document: Document, field: string): Buffer {
  if ('key' in document) return Buffer.from(checkKey(document.key, 'The key'))
  const { text, object } = document
  let key = fieldOf(object, field)
  if (typeof key === 'number') {
    const withNumbersQuoted = outsideStrings(text, (between) => between.replace(NUMBER, '"$&"'))
    key = fieldOf(JSON.parse(withNumbersQuoted) as JsonObject, field)
  }
  if (typeof key === 'string') return Buffer.from(checkKey(key, 'The key'))
  const name = JSON.stringify(field)
  if (key !== undefined) throw new Error(`The field ${name} is ${describe(key)}. A key must be a string or a number.`)
  const names = Object.keys(object)
  const list = names.find((each) => Array.isArray(object[each]) && isObject(object[each][0]))
  const advice =
    list === undefined ? '' : ` If the records are in ${quotedNames([list])}, take that array out first, as jq does.`
  throw new Error(`It has no field ${name}${names.length > 0 ? `, only ${quotedNames(names)}` : ''}.${advice}`)
}

/** `a.b` is the field of that name, or else `b` in `a`. */
function fieldOf(object: JsonObject, field: string): unknown {
  const exact = (holder: unknown, name: string): unknown =>
    isObject(holder) && Object.hasOwn(holder, name) ? holder[name] : undefined
  const loose = (holder: unknown, name: string): unknown =>
    isObject(holder) ? exact(holder, onlyNameLike(Object.keys(holder), name) ?? name) : undefined
  for (const within of [exact, loose]) {
    const named = within(object, field)
    const found = named === undefined ? field.split('.').reduce<unknown>(within, object) : named
    if (found !== undefined) return found
  }
  return undefined
}
