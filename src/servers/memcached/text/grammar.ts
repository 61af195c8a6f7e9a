// What a line of the text protocol means, and whether a value follows it.
import { type Answered, MAX_KEY_BYTES, parseUint64, PROTOCOL_VERSION } from '../request.js'
import type { Replies, Request, StorageCommand } from '../request.js'
import { PLAIN, SILENT, WITH_CAS } from './replies.js'

const MAX_FLAGS = 2 ** 32 - 1
const STORAGE_COMMAND = /^(set|add|replace|append|prepend|cas)$/i

export interface Line {
  readonly request: Request
  /** How long the value is that follows. A malformed line may leave two possibilities, the shorter first. */
  readonly valueBytes?: readonly number[]
}

const UNKNOWN = 'ERROR\r\n'
const MALFORMED = 'CLIENT_ERROR bad command line format\r\n'
const BAD_EXPTIME = 'CLIENT_ERROR invalid exptime argument\r\n'
const BAD_AMOUNT = 'CLIENT_ERROR invalid numeric delta argument\r\n'

const answered = (reply: string, replies = PLAIN): Answered => ({
  kind: 'answered',
  reply: replies === SILENT ? '' : reply,
})

export const closing = (reason: string): Answered => ({ kind: 'close', reply: `CLIENT_ERROR ${reason}\r\n` })

/** `line` is without its ending. */
export function parseLine(line: string): Line {
  const words = wordsOf(line)
  const command = words.shift() ?? ''
  switch (command) {
    case 'get':
    case 'gets':
      return { request: parseRetrieval(words, command === 'gets') }
    case 'gat':
    case 'gats':
      return { request: parseRetrieval(words.slice(1), command === 'gats', words[0]) }
    case 'set':
    case 'add':
    case 'replace':
    case 'append':
    case 'prepend':
    case 'cas':
      return parseStorage(command, words, takeNoreply(words))
    case 'delete':
      // A key may be named noreply.
      return { request: parseDelete(words, words.length > 1 ? takeNoreply(words) : PLAIN) }
    case 'incr':
    case 'decr':
    case 'touch':
      return { request: parseUpdate(command, words, takeNoreply(words)) }
    case 'flush_all':
      return { request: parseFlush(words, takeNoreply(words)) }
    case 'verbosity':
      return { request: answered(words.length === 1 || words.length === 2 ? 'OK\r\n' : UNKNOWN, takeNoreply(words)) }
    case 'stats':
      return { request: { kind: 'stats', group: words[0] ?? '', replies: PLAIN } }
    case 'version':
      return { request: answered(words.length === 0 ? `VERSION ${PROTOCOL_VERSION}\r\n` : UNKNOWN) }
    case 'quit':
      return { request: words.length === 0 ? { kind: 'close', reply: '' } : answered(UNKNOWN) }
    default:
      return parseUnknown(command, words, takeNoreply(words))
  }
}

function wordsOf(line: string): string[] {
  const words: string[] = []
  for (let start = 0, end; start < line.length; start = end + 1) {
    end = line.indexOf(' ', start)
    if (end < 0) end = line.length
    if (end > start) words.push(line.slice(start, end))
  }
  return words
}

function parseRetrieval(keys: string[], withCas: boolean, exptimeWord?: string): Request {
  if (keys.length === 0) return answered(UNKNOWN)
  const exptime = exptimeWord === undefined ? undefined : parseExptime(exptimeWord)
  if (Number.isNaN(exptime)) return answered(BAD_EXPTIME)
  if (!keys.every(isKey)) return answered(MALFORMED)
  return { kind: 'retrieve', keys, withCas, exptime, replies: withCas ? WITH_CAS : PLAIN }
}

/** The words are a key, flags, an exptime and the value's length. `cas` has one more. */
function parseStorage(command: StorageCommand, words: string[], replies: Replies): Line {
  const isCas = command === 'cas'
  if (words.length !== (isCas ? 5 : 4)) return refuseWithValue(UNKNOWN, replies, possibleLengths(words, isCas))
  const key = words[0]
  const flags = parseCount(words[1])
  const exptime = parseExptime(words[2])
  const dataBytes = parseCount(words[3])
  const cas = isCas ? parseUint64(words[4]) : undefined
  const isValid =
    isKey(key) && flags <= MAX_FLAGS && !Number.isNaN(exptime + dataBytes) && isCas === (cas !== undefined)
  if (!isValid) return refuseWithValue(MALFORMED, replies, [dataBytes])
  return {
    request: { kind: 'store', command, key, flags, exptime, cas, replies, data: undefined },
    valueBytes: [dataBytes],
  }
}

function parseUnknown(command: string, words: string[], replies: Replies): Line {
  // Otherwise any web page could have a browser post commands to a server on loopback.
  if (words.at(-1)?.startsWith('HTTP/')) return { request: closing('this is not an HTTP server') }
  // The one meta command that has a value.
  if (command.toLowerCase() === 'ms') return refuseWithValue(UNKNOWN, replies, [parseCount(words[1])])
  const lengths = possibleLengths(words, command.toLowerCase() === 'cas')
  const hasValue = lengths.length > 0 || STORAGE_COMMAND.test(command)
  return hasValue ? refuseWithValue(UNKNOWN, replies, lengths) : { request: answered(UNKNOWN, replies) }
}

/**
 * A value's length is the last of three numbers. They stand after the first word if the line has words too many at its
 * end, and at the end if its key is empty or has spaces.
 */
function possibleLengths(words: string[], isCas: boolean): number[] {
  const endsThreeNumbers = (at: number): boolean =>
    !Number.isNaN(parseCount(words[at - 2]) + parseExptime(words[at - 1]) + parseCount(words[at]))
  const lengths = [3, words.length - (isCas ? 2 : 1)].filter(endsThreeNumbers).map((at) => parseCount(words[at]))
  return [...new Set(lengths)].sort((a, b) => a - b)
}

/** The value must be skipped. If its length is not known, nothing that follows can be trusted to be a command. */
function refuseWithValue(reply: string, replies: Replies, valueBytes: number[]): Line {
  const request = answered(reply, replies)
  return valueBytes[0] >= 0 ? { request, valueBytes } : { request: { ...request, kind: 'close' } }
}

function parseDelete(words: string[], replies: Replies): Request {
  if (words.length < 1 || words.length > 2) return answered(UNKNOWN, replies)
  // Old clients send a hold time of 0.
  const [key, holdTime = '0'] = words
  return isKey(key) && holdTime === '0' ? { kind: 'delete', key, replies } : answered(MALFORMED, replies)
}

function parseUpdate(kind: 'incr' | 'decr' | 'touch', words: string[], replies: Replies): Request {
  if (words.length !== 2) return answered(UNKNOWN, replies)
  const [key, argument] = words
  if (!isKey(key)) return answered(MALFORMED, replies)
  if (kind === 'touch') {
    const exptime = parseExptime(argument)
    return Number.isNaN(exptime) ? answered(BAD_EXPTIME, replies) : { kind, key, exptime, replies }
  }
  const amount = parseUint64(argument)
  return amount === undefined ? answered(BAD_AMOUNT, replies) : { kind, key, amount, replies }
}

function parseFlush(words: string[], replies: Replies): Request {
  if (words.length > 1) return answered(UNKNOWN, replies)
  const exptime = parseExptime(words[0] ?? '0')
  return Number.isNaN(exptime) ? answered(BAD_EXPTIME, replies) : { kind: 'flush', exptime, replies }
}

/** Removes a last word `noreply`. It counts however wrong the rest of the line is. */
function takeNoreply(words: string[]): Replies {
  if (words.at(-1) !== 'noreply') return PLAIN
  words.pop()
  return SILENT
}

const isKey = (word: string): boolean => word.length <= MAX_KEY_BYTES
const parseCount = (word = ''): number => (/^\d{1,10}$/.test(word) ? Number(word) : NaN)
const parseExptime = (word = ''): number => (/^-?\d{1,10}$/.test(word) ? Number(word) : NaN)
