// Unpacks what a user hands over, and decodes it.
import { isUtf8 } from 'node:buffer'
import { pipeline, Readable } from 'node:stream'
import { createGunzip } from 'node:zlib'
import { notText, refuseBySignature } from './foreign.js'
import { peek } from './peek.js'

type Chunks = AsyncIterable<Buffer>

/** Enough for every signature. */
const HEAD_BYTES = 512
const GZIP = '1f8b'
const BYTE_ORDER_MARKS = { efbbbf: 'utf-8', fffe: 'utf-16le', feff: 'utf-16be' }

/** `name` is the file's, if it has one. A byte-order mark overrules `named`, the encoding that the user gave. */
export async function openText(given: Chunks, name?: string, named = 'utf-8'): Promise<AsyncIterable<string>> {
  let [head, chunks] = await headOf(given)
  if (head.toString('hex').startsWith(GZIP)) [head, chunks] = await headOf(gunzip(chunks))
  refuseBySignature(head)
  const encoding =
    Object.entries(BYTE_ORDER_MARKS).find(([mark]) => head.toString('hex').startsWith(mark))?.[1] ?? named
  if (encoding === 'utf-8' && isBinary(head)) throw notText(name)
  return decode(chunks, encoding)
}

/** A cell may hold a NUL, so that byte marks binary data only if no line of sound text comes before it. */
function isBinary(head: Buffer): boolean {
  const beforeNul = head.subarray(0, head.indexOf(0))
  return head.includes(0) && !(isUtf8(beforeNul) && /[\r\n]/.test(beforeNul.toString()))
}

async function headOf(chunks: Chunks): Promise<[Buffer, Chunks]> {
  let bytes = 0
  const { head, all } = await peek(chunks, (chunk) => (bytes += chunk.length) >= HEAD_BYTES)
  return [Buffer.concat(head).subarray(0, HEAD_BYTES), all]
}

/** Gives all the text that comes before a bad byte, so that the right line is blamed, and then fails. */
async function* decode(chunks: Chunks, encoding: string): AsyncGenerator<string> {
  // A decoder that fails forgets its place, so `scout` tries each chunk first.
  const [scout, decoder] = [0, 1].map(() => new TextDecoder(encoding, { fatal: true }))
  const textOf = (by: typeof decoder, bytes?: Uint8Array): string | undefined => {
    try {
      return by.decode(bytes, { stream: bytes !== undefined })
    } catch {
      return undefined
    }
  }
  const refuse = (): never => {
    const advice = encoding === 'utf-8' ? ' If it is text, name its encoding, as in --encoding windows-1252.' : ''
    throw new Error(`It is not valid ${encoding.toUpperCase()}.${advice}`)
  }
  for await (const chunk of chunks) {
    const parts = textOf(scout, chunk) === undefined ? Array.from(chunk, (byte) => Uint8Array.of(byte)) : [chunk]
    for (const part of parts) yield textOf(decoder, part) ?? refuse()
  }
  yield textOf(decoder) ?? refuse()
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
