// A line as JSON, and the key in a user's own line.
import { checkKey, describe } from '../../api/checks.js'
import { messageOf } from '../../errors.js'

export type JsonObject = Record<string, unknown>

const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g
const SHOWN_FIELDS = 12

const isObject = (value: unknown): value is JsonObject =>
  typeof value === 'object' && value !== null && !Array.isArray(value)

/** Without white space around it, which includes the byte-order marks of joined files, or DOS's end-of-file mark. */
export const trimLine = (line: string): string => (line === '\x1a' ? '' : line.trim())

export function parseObject(line: string): JsonObject {
  const advice = `Each line must hold one whole object; "jq -c '${line.startsWith('[') ? '.[]' : '.'}'" rewrites JSON so.`
  let parsed: unknown
  try {
    parsed = JSON.parse(line)
  } catch (cause) {
    const isOtherLayout = line === '{' || line.startsWith('[')
    throw new Error(`It is not JSON: ${messageOf(cause)}.${isOtherLayout ? ` ${advice}` : ''}`, { cause })
  }
  if (isObject(parsed)) return parsed
  throw new Error(`It is ${describe(parsed)}, not an object.${Array.isArray(parsed) ? ` ${advice}` : ''}`)
}

/** A string's characters, or a number's digits as they are written. */
export function keyOf(line: string, object: JsonObject, field: string): Buffer {
  let key = fieldOf(object, field)
  if (typeof key === 'number') key = fieldOf(JSON.parse(line.replace(STRING_OR_NUMBER, quoted)) as JsonObject, field)
  if (typeof key === 'string') return Buffer.from(checkKey(key, 'The key'))
  const name = JSON.stringify(field)
  if (key !== undefined) throw new Error(`The field ${name} is ${describe(key)}. A key must be a string or a number.`)
  const names = Object.keys(object).map((other) => JSON.stringify(other.slice(0, 40)))
  const shown = names.slice(0, SHOWN_FIELDS).join(', ') + (names.length > SHOWN_FIELDS ? ' and more' : '')
  throw new Error(`It has no field ${name}${names.length > 0 ? `, only ${shown}` : ''}.`)
}

const quoted = (token: string): string => (token.startsWith('"') ? token : `"${token}"`)

/** `a.b` is the field of that name, or else `b` in `a`. */
function fieldOf(object: JsonObject, field: string): unknown {
  const own = (holder: unknown, name: string): unknown =>
    isObject(holder) && Object.hasOwn(holder, name) ? holder[name] : undefined
  return Object.hasOwn(object, field) ? object[field] : field.split('.').reduce<unknown>(own, object)
}
