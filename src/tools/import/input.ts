// Unpacks what a user hands over, and tells its encoding from its first bytes.
import { pipeline, Readable } from 'node:stream'
import { createGunzip } from 'node:zlib'
import { notText, refuseBySignature } from './foreign.js'

type Chunks = AsyncIterable<Buffer>

export interface Input {
  chunks: Chunks
  /** Undefined if the bytes do not say. */
  encoding: 'utf-8' | 'utf-16le' | 'utf-16be' | undefined
}

/** Text is known by its first bytes, so a slow pipe is not waited for. Anything else may have its signature later. */
const TEXT_HEAD_BYTES = 16
const HEAD_BYTES = 512
/** A stray control character does not make text binary. Of random bytes, one in ten is one. */
const MOST_CONTROL_SHARE = 0.04
const GZIP = '1f8b'
const WHITE_SPACE_AND_END_OF_FILE = [0x09, 0x0a, 0x0b, 0x0c, 0x0d, 0x1a]

/** ESC shifts between the character sets of ISO-2022-JP. */
const isControl = (code: number): boolean => code < 0x20 && code !== 0x1b && !WHITE_SPACE_AND_END_OF_FILE.includes(code)

/** `name` is the file's, if it has one. */
export async function openInput(given: Chunks, name?: string): Promise<Input> {
  let { head, chunks } = await peek(given)
  if (head.toString('hex', 0, 2) === GZIP) ({ head, chunks } = await peek(gunzip(chunks)))
  refuseBySignature(head)
  const encoding = encodingOf(head)
  const codes = encoding?.startsWith('utf-16')
    ? [...new TextDecoder(encoding).decode(head)].map((char) => char.charCodeAt(0))
    : [...head]
  if (isBinary(codes)) throw notText(name)
  return { chunks, encoding }
}

/** JSON that turns to binary after its first line is read up to there, and the fault is named with its line. */
function isBinary(codes: number[]): boolean {
  const firstLineEnd = codes.findIndex((code) => code === 0x0a || code === 0x0d)
  const isJson = '{['.includes(String.fromCharCode(codes[0])) && firstLineEnd > 0
  const judged = isJson ? codes.slice(0, firstLineEnd) : codes
  return judged.filter(isControl).length > judged.length * MOST_CONTROL_SHARE
}

function encodingOf(head: Buffer): Input['encoding'] {
  const start = head.toString('hex', 0, 3)
  // JSON starts with ASCII, as most CSV does, so even without a byte-order mark one of two bytes of UTF-16 is zero.
  if (/^(fffe|(?!00)..00)/.test(start)) return 'utf-16le'
  if (/^(feff|00(?!00)..)/.test(start)) return 'utf-16be'
  return start === 'efbbbf' ? 'utf-8' : undefined
}

/** Gives the first bytes, and all of the chunks again. */
async function peek(given: Chunks): Promise<{ head: Buffer; chunks: Chunks }> {
  const iterator = given[Symbol.asyncIterator]()
  let first = Buffer.alloc(0)
  while (first.length < (first.some(isControl) ? HEAD_BYTES : TEXT_HEAD_BYTES)) {
    const next = await iterator.next()
    if (next.done) break
    first = Buffer.concat([first, next.value])
  }
  async function* chunks(): AsyncGenerator<Buffer> {
    yield first
    yield* { [Symbol.asyncIterator]: () => iterator }
  }
  return { head: first.subarray(0, HEAD_BYTES), chunks: chunks() }
}

async function* gunzip(chunks: Chunks): AsyncGenerator<Buffer> {
  try {
    yield* pipeline(Readable.from(chunks), createGunzip(), () => {}) as Chunks
  } catch (cause) {
    const { code = '', message } = cause as NodeJS.ErrnoException
    if (!code.startsWith('Z_')) throw cause
    if (code === 'Z_BUF_ERROR') throw new Error('The gzip data is cut short.', { cause })
    // Its checksum comes last.
    throw new Error(`The gzip data is damaged (${message}), and so may be the records before this line.`, { cause })
  }
}
