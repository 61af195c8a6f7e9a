// abstract-level encodes arguments before an implementation sees them. By then a bound that was undefined is the text
// "undefined", and a Set is "{}". So these checks go in front of its public methods, on a database and each sublevel.
import { AbstractLevel } from 'abstract-level'
import { checkBytes, checkObject, checkOptions, describe } from '../api/checks.js'
import { json } from '../encodings/json/json.js'
import { invalid } from '../errors.js'

type Encode = (data: unknown) => unknown

interface LevelEncoding {
  readonly name: string
  readonly encode: Encode
}

type ClearOptions = Record<string, unknown>

/** What the guards use of a database or a sublevel. */
interface Guarded {
  keyEncoding(encoding?: unknown): LevelEncoding
  valueEncoding(encoding?: unknown): LevelEncoding
  clear(options?: ClearOptions): Promise<void>
  sublevel(...call: unknown[]): object
}

const BOUNDS = ['gt', 'gte', 'lt', 'lte']
const CLEAR_OPTIONS = [...BOUNDS, 'reverse', 'limit', 'snapshot', 'keyEncoding', 'valueEncoding', 'sync']
/** What other stores, and old releases of Level, call a bound. */
const FOREIGN_BOUNDS = ['prefix', 'start', 'end']
const HEX = /^(?:[\da-f]{2})*$/i
const BASE64 = /^[\w+/\s-]*[=\s]*$/

/** Level makes text of what is neither text nor bytes. That keeps a number, but nothing of most objects. */
function textOrBytes(data: unknown): unknown {
  if (typeof data !== 'object' || data === null || ArrayBuffer.isView(data)) return data
  if (!(data as { toString(): string }).toString().includes('[object ')) return data
  throw invalid(`This encoding would keep nothing of ${describe(data)}. Use the encoding 'json', or pass bytes.`)
}

/** Bytes become text in Level's own way, U+FFFD and all: abstract-level's suite demands that of every store. */
const exactText = (encode: Encode): Encode => {
  return (data) => encode(textOrBytes(data))
}

const exactBytes = (encode: Encode): Encode => {
  return (data) => encode(typeof data === 'string' ? checkBytes(data, 'A key or value') : textOrBytes(data))
}

const exactDigits = (name: string, digits: RegExp) => (encode: Encode) => (data: unknown) => {
  if (Buffer.isBuffer(data) || digits.test(String(data))) return encode(data)
  throw invalid(`A key or value is not ${name}, and a part of it would be dropped. Use another encoding.`)
}

/** Each gives the same bytes as Level's encoding of that name, or refuses. An iterator's bound may be undefined. */
const EXACT: Record<string, ((encode: Encode) => Encode) | undefined> = {
  utf8: exactText,
  json: () => (data) => (data === undefined ? data : json.encode(data)),
  buffer: exactBytes,
  'view+buffer': exactBytes,
  hex: exactDigits('hex', HEX),
  base64: exactDigits('base64', BASE64),
}

/** Tells Level's own encodings from a user's that have the same names. */
const plainLevel = new AbstractLevel({ encodings: { utf8: true, buffer: true } }) as unknown as Guarded
const replacements = new WeakMap<LevelEncoding, LevelEncoding>()
const exactEncodings = new WeakSet<LevelEncoding>()

function exact(encoding: LevelEncoding): LevelEncoding {
  const known = replacements.get(encoding)
  if (known) return known
  const { name } = encoding
  const harden = EXACT[name]
  // Each database makes its own 'view+buffer'.
  const isLevels = harden && (name === 'view+buffer' || encoding === plainLevel.keyEncoding(name))
  const replacement = isLevels
    ? (Object.create(encoding, { encode: { value: harden(encoding.encode) } }) as LevelEncoding)
    : encoding
  if (isLevels) exactEncodings.add(replacement)
  replacements.set(encoding, replacement).set(replacement, replacement)
  return replacement
}

/** Level ignores what it does not understand of these, and so deletes more than was meant. */
function checkClear(db: Guarded, options: ClearOptions): void {
  checkObject(options, 'The options of clear')
  const bounds = BOUNDS.filter((name) => name in options)
  // Level lets a plugin add options of its own, so an unknown name beside a bound is taken for such an option.
  if (bounds.length === 0 || FOREIGN_BOUNDS.some((name) => name in options)) {
    checkOptions(options, CLEAR_OPTIONS, 'The options of clear')
  }
  const { limit } = options
  if ('limit' in options && limit !== Infinity && !(Number.isInteger(limit) && (limit as number) >= -1)) {
    throw invalid(`The limit of clear must be a whole number, not ${describe(limit)}. Leave it out for none.`)
  }
  const encoding = db.keyEncoding(options.keyEncoding)
  for (const name of bounds) {
    const bound = options[name]
    // A user's encoding may give undefined and null a place in its order, as charwise does.
    const isMissing = (bound ?? undefined) === undefined && exactEncodings.has(encoding)
    const encoded = isMissing ? undefined : (encoding.encode(bound) as { length: number } | undefined)
    if (encoded?.length || (encoded?.length === 0 && name.startsWith('lt'))) continue
    const what = encoded?.length === 0 ? 'empty' : describe(bound)
    throw invalid(`${name} is ${what}, so clear might delete more than was meant. Leave it out for no bound.`)
  }
}

export function guard(level: object): object {
  const db = level as Guarded
  const [keyEncoding, valueEncoding, clear] = [db.keyEncoding.bind(db), db.valueEncoding.bind(db), db.clear.bind(db)]
  db.keyEncoding = (encoding) => exact(keyEncoding(encoding))
  db.valueEncoding = (encoding) => exact(valueEncoding(encoding))
  db.clear = async (options) => {
    if (options !== undefined) checkClear(db, options)
    return clear(options)
  }
  const sublevel = db.sublevel.bind(db)
  db.sublevel = (...call) => guard(sublevel(...call))
  return db
}
