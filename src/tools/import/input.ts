// Unpacks what a user hands over, and tells its encoding from its first bytes.
import { pipeline, Readable } from 'node:stream'
import { createGunzip } from 'node:zlib'

type Chunks = AsyncIterable<Buffer>

export interface Input {
  chunks: Chunks
  /** Undefined if the bytes do not say. */
  encoding: 'utf-8' | 'utf-16le' | 'utf-16be' | undefined
}

const HEAD_BYTES = 8
const GZIP = '1f8b'
const UNPACK = 'Unpack it, and pipe it to "segstore import DIR -".'
const CONVERT = 'Convert it with "iconv -f UTF-32 -t UTF-8".'
const REFUSED: [start: string, what: string, advice: string][] = [
  ['504b0304', 'a zip archive', UNPACK],
  ['28b52ffd', 'compressed with zstd', UNPACK],
  ['fd377a585a00', 'compressed with xz', UNPACK],
  ['425a68', 'compressed with bzip2', UNPACK],
  ['fffe0000', 'UTF-32', CONVERT],
  ['0000feff', 'UTF-32', CONVERT],
  ['7b000000', 'UTF-32', CONVERT],
  ['0000007b', 'UTF-32', CONVERT],
]

export async function openInput(given: Chunks): Promise<Input> {
  let { head, chunks } = await peek(given)
  if (head.startsWith(GZIP)) ({ head, chunks } = await peek(gunzip(chunks)))
  const refused = REFUSED.find(([start]) => head.startsWith(start))
  if (refused) throw new Error(`The input is ${refused[1]}. ${refused[2]}`)
  // JSON starts with ASCII, so even without a byte-order mark one of the first two bytes of UTF-16 is zero.
  if (/^(fffe|(?!00)..00)/.test(head)) return { chunks, encoding: 'utf-16le' }
  if (/^(feff|00(?!00)..)/.test(head)) return { chunks, encoding: 'utf-16be' }
  return { chunks, encoding: head.startsWith('efbbbf') ? 'utf-8' : undefined }
}

/** Gives the first bytes in hex, and all of the chunks again. */
async function peek(given: Chunks): Promise<{ head: string; chunks: Chunks }> {
  const iterator = given[Symbol.asyncIterator]()
  let first = Buffer.alloc(0)
  while (first.length < HEAD_BYTES) {
    const next = await iterator.next()
    if (next.done) break
    first = Buffer.concat([first, next.value])
  }
  async function* chunks(): AsyncGenerator<Buffer> {
    yield first
    yield* { [Symbol.asyncIterator]: () => iterator }
  }
  return { head: first.toString('hex', 0, HEAD_BYTES), chunks: chunks() }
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
