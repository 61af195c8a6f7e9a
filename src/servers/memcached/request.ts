// The grammar of a command line. Lines and keys are latin1 strings, in which a character is a byte.

export const MAX_KEY_BYTES = 250
export const MAX_UINT64 = 2n ** 64n - 1n
const MAX_FLAGS = 2 ** 32 - 1

export type StorageCommand = 'set' | 'add' | 'replace' | 'append' | 'prepend' | 'cas'

export interface Storage {
  readonly kind: 'store'
  readonly command: StorageCommand
  readonly key: string
  readonly flags: number
  readonly exptime: number
  readonly dataBytes: number
  readonly cas: bigint | undefined
  readonly noreply: boolean
  /** Filled in once the data block has arrived. */
  data?: Buffer
}

export interface Retrieval {
  readonly kind: 'retrieve'
  readonly keys: readonly string[]
  readonly withCas: boolean
  /** Given for `gat` and `gats`. */
  readonly exptime: number | undefined
}

export type Change = { readonly noreply: boolean } & (
  | Storage
  | { readonly kind: 'too large'; readonly command: StorageCommand; readonly key: string }
  | { readonly kind: 'delete'; readonly key: string }
  | { readonly kind: 'incr' | 'decr'; readonly key: string; readonly amount: bigint }
  | { readonly kind: 'touch'; readonly key: string; readonly exptime: number }
  | { readonly kind: 'flush'; readonly exptime: number }
)

/** A request whose line alone decides the reply. `skipBytes` is the size of a data block that goes with it. */
export interface Answered {
  readonly kind: 'answered'
  readonly reply: string
  readonly skipBytes?: number
}

export type Request =
  | Change
  | Retrieval
  | Answered
  | { readonly kind: 'stats'; readonly group: string }
  | { readonly kind: 'close'; readonly reply: string }

/** Clients choose commands by this number: 1.5.3 has `gat`, and none of the meta commands. */
export const PROTOCOL_VERSION = '1.5.3-segstore'

export const answered = (line: string): Answered => ({ kind: 'answered', reply: `${line}\r\n` })
export const closing = (reason: string): Request => ({ kind: 'close', reply: `CLIENT_ERROR ${reason}\r\n` })

const UNKNOWN = answered('ERROR')
const MALFORMED = answered('CLIENT_ERROR bad command line format')
const BAD_EXPTIME = answered('CLIENT_ERROR invalid exptime argument')

export function parseLine(line: string): Request {
  const words = line.split(' ').filter((word) => word !== '')
  const command = words.shift()
  switch (command) {
    case 'get':
    case 'gets':
      return parseRetrieval(words, command === 'gets')
    case 'gat':
    case 'gats':
      return parseRetrieval(words.slice(1), command === 'gats', words[0])
    case 'set':
    case 'add':
    case 'replace':
    case 'append':
    case 'prepend':
    case 'cas':
      return parseStorage(command, words)
    case 'delete':
      return parseDelete(words)
    case 'incr':
    case 'decr':
    case 'touch':
      return parseUpdate(command, words)
    case 'flush_all':
      return parseFlush(words)
    case 'verbosity':
      if (words.length < 1 || words.length > 2) return UNKNOWN
      return takeNoreply(words, 0) ? { kind: 'answered', reply: '' } : answered('OK')
    case 'stats':
      return { kind: 'stats', group: words.join(' ') }
    case 'version':
      return words.length === 0 ? answered(`VERSION ${PROTOCOL_VERSION}`) : UNKNOWN
    case 'quit':
      return words.length === 0 ? { kind: 'close', reply: '' } : UNKNOWN
    default:
      // Otherwise any web page could have a browser post commands to a server on loopback.
      return words.at(-1)?.startsWith('HTTP/') ? closing('this is not an HTTP server') : UNKNOWN
  }
}

function parseRetrieval(keys: string[], withCas: boolean, exptimeWord?: string): Request {
  if (keys.length === 0) return UNKNOWN
  const exptime = exptimeWord === undefined ? undefined : parseExptime(exptimeWord)
  if (Number.isNaN(exptime)) return BAD_EXPTIME
  return keys.every(isKey) ? { kind: 'retrieve', keys, withCas, exptime } : MALFORMED
}

function parseStorage(command: StorageCommand, words: string[]): Request {
  const fields = command === 'cas' ? 5 : 4
  const noreply = takeNoreply(words, fields)
  const [key, flags, exptime, dataBytes] = [
    words[0],
    parseCount(words[1]),
    parseExptime(words[2]),
    parseCount(words[3]),
  ]
  const cas = command === 'cas' ? parseUint64(words[4]) : undefined
  const complete = words.length === fields
  const valid = complete && isKey(key) && flags <= MAX_FLAGS && (command !== 'cas' || cas !== undefined)
  if (valid && !Number.isNaN(exptime + dataBytes)) {
    return { kind: 'store', command, key, flags, exptime, dataBytes, cas, noreply, data: undefined }
  }
  if (!complete) return UNKNOWN
  // The data of a refused command must not be taken for commands.
  return Number.isNaN(dataBytes) ? MALFORMED : { ...MALFORMED, skipBytes: dataBytes }
}

function parseDelete(words: string[]): Request {
  const noreply = takeNoreply(words, 1)
  if (words.length < 1 || words.length > 2) return UNKNOWN
  // Old clients send a hold time of 0.
  const [key, holdTime = '0'] = words
  return isKey(key) && holdTime === '0' ? { kind: 'delete', key, noreply } : MALFORMED
}

function parseUpdate(kind: 'incr' | 'decr' | 'touch', words: string[]): Request {
  const noreply = takeNoreply(words, 2)
  if (words.length !== 2) return UNKNOWN
  const [key, argument] = words
  if (!isKey(key)) return MALFORMED
  if (kind === 'touch') {
    const exptime = parseExptime(argument)
    return Number.isNaN(exptime) ? BAD_EXPTIME : { kind, key, exptime, noreply }
  }
  const amount = parseUint64(argument)
  return amount === undefined ? answered('CLIENT_ERROR invalid numeric delta argument') : { kind, key, amount, noreply }
}

function parseFlush(words: string[]): Request {
  const noreply = takeNoreply(words, 0)
  if (words.length > 1) return UNKNOWN
  const exptime = parseExptime(words[0] ?? '0')
  return Number.isNaN(exptime) ? BAD_EXPTIME : { kind: 'flush', exptime, noreply }
}

/** Removes a last word `noreply`, unless it is one of the `required` arguments: a key may have that name. */
function takeNoreply(words: string[], required: number): boolean {
  const found = words.length > required && words.at(-1) === 'noreply'
  if (found) words.pop()
  return found
}

const isKey = (word: string): boolean => word.length <= MAX_KEY_BYTES
const parseCount = (word = ''): number => (/^\d{1,10}$/.test(word) ? Number(word) : NaN)
const parseExptime = (word = ''): number => (/^-?\d{1,10}$/.test(word) ? Number(word) : NaN)

export function parseUint64(word = ''): bigint | undefined {
  return /^\d{1,20}$/.test(word) && BigInt(word) <= MAX_UINT64 ? BigInt(word) : undefined
}
