// How commands take and show keys, tables and ranges.
import { checkKey } from '../api/checks.js'
import { selectKeys, type Selection } from '../api/ranges.js'
import { escapeText, safeJson, unescapeText } from '../terminal/escape.js'
import { decodeBase64 } from '../tools/bytes.js'
import { keyAsJson, parseTuple, type TableForm } from '../tools/table-form.js'
import { UsageError } from './failure.js'

export const KEY = {
  type: 'string',
  demandOption: true,
  describe: 'Text, or a JSON array for a tuple, unless --hex or --base64 is given',
} as const

export const KEY_OPTIONS = {
  table: { type: 'string', requiresArg: true, describe: 'A named table, in place of the default one' },
  hex: { type: 'boolean', conflicts: 'base64', describe: 'Keys are written in hex' },
  base64: { type: 'boolean', describe: 'Keys are written in base64' },
  escaped: {
    type: 'boolean',
    conflicts: ['hex', 'base64'],
    describe: 'Keys are written as they are printed, with \\n and \\xff',
  },
} as const

export const FORCE_FLAG = {
  type: 'boolean',
  describe: 'Write to a table whose unique index only its application can check',
} as const

export const RAW_FLAG = { type: 'boolean', describe: 'A structured value as its stored bytes, not as JSON' } as const

const bound = (describe: string) => ({ type: 'string', requiresArg: true, describe }) as const

export const RANGE_OPTIONS = {
  prefix: bound('Keys that start with this'),
  gt: bound('Keys above this'),
  gte: bound('Keys from this on'),
  lt: bound('Keys below this'),
  lte: bound('Keys up to this'),
}

type Bound = keyof typeof RANGE_OPTIONS
const BOUNDS = Object.keys(RANGE_OPTIONS) as Bound[]

/** The flags, and what `inFormOf` has added once the table is known. */
export interface KeyArguments extends TableForm {
  table?: string
  hex?: boolean
  base64?: boolean
  escaped?: boolean
  raw?: boolean
}

type RangeArguments = KeyArguments & { [Name in Bound]?: string } & { reverse?: boolean; limit?: number }

export function parseKey(typed: string, { hex, base64, escaped, hasTupleKeys }: KeyArguments): Buffer {
  // No tuple's bytes start with a bracket, so --escaped can take either way of printing it.
  const isTuple = hasTupleKeys && (!escaped || typed.startsWith('['))
  const parseText = isTuple ? parseTuple : escaped ? unescapeText : (text: string) => Buffer.from(text)
  const key = hex ? decodeHex(typed) : base64 ? decodeBase64(typed) : parseText(typed)
  if (!key) {
    const form = hex ? 'hex: write two digits for each byte' : base64 ? 'base64' : 'escaped: write a backslash as two'
    throw new UsageError(`"${typed}" is not ${form}.`)
  }
  checkKey(key)
  return key
}

function decodeHex(typed: string): Buffer | undefined {
  const digits = /^(?:0x)?((?:[0-9a-f]{2})*)$/i.exec(typed)?.[1]
  return digits === undefined ? undefined : Buffer.from(digits, 'hex')
}

export function formatKey(key: Buffer, args: KeyArguments): string {
  if (args.hex || args.base64) return key.toString(args.hex ? 'hex' : 'base64')
  const tuple = keyAsJson(key, args)
  return tuple ? safeJson(tuple) : escapeText(key)
}

export const typedBounds = (args: RangeArguments): string[] => BOUNDS.flatMap((name) => args[name] ?? [])

/** `0x$PREFIX` is not an empty word if the variable is not set, and yet it would take in every key. */
export function checkBound(name: Bound, key: Buffer): void {
  if (key.length === 0) throw new UsageError(`--${name} has no bytes. Is a variable not set?`)
}

export function parseRange(args: RangeArguments, parseBound = (typed: string) => parseKey(typed, args)): Selection {
  const bounds = BOUNDS.flatMap((name) => (args[name] === undefined ? [] : [[name, parseBound(args[name])] as const]))
  for (const [name, key] of bounds) checkBound(name, key)
  return selectKeys({ ...Object.fromEntries(bounds), reverse: args.reverse, limit: args.limit })
}
