// The SDK's own limit on silence cuts off a slow upload over TLS, where Node shows no progress within one write. And it
// does not retry an object that is cut short, since its caller reads that. So each attempt is watched here to its end.
import { Readable } from 'node:stream'
import type { S3Client } from '@aws-sdk/client-s3'
import { KiB, MAX_SEGMENT_BYTES } from '../../format/limits.js'
import { nextTurn } from '../../io/timers.js'
import { type Patience, silence, Transient } from './retries.js'
import { Watchdog } from './watchdog.js'

/** No object of ours is larger. */
export const MAX_BODY_BYTES = MAX_SEGMENT_BYTES
/** An upload is sent in pieces of this size, so that its progress can be seen. */
const PIECE_BYTES = 256 * KiB
/** The slowest link that an upload allows for: 8 kB a second. */
const SLOWEST_BYTES_PER_MS = 8

interface Message {
  headers: Record<string, string | undefined>
  body?: unknown
}

type Send = (request: Message, options: { abortSignal: AbortSignal }) => Promise<{ response: Message }>

/** Becomes the client's last step, after retries and signing. A reply's body then comes as one chunk. */
export function watchTransfers(client: S3Client, patience: Patience, signal?: AbortSignal): void {
  const handler = client.config.requestHandler
  const send = handler.handle.bind(handler) as Send
  client.middlewareStack.add(
    () => async (args) => ({ response: await exchange(send, args.request as Message, patience, signal) }),
    { step: 'deserialize', priority: 'low' },
  )
}

/**
 * An attempt may take any time while bytes move. Bytes that the system has taken for sending can wait in its buffers,
 * where we do not see them move, so a silence may last longer by the time that a slow link would need for them.
 */
async function exchange(send: Send, request: Message, patience: Patience, signal?: AbortSignal): Promise<Message> {
  signal?.throwIfAborted()
  const attempt = new AbortController()
  const stop = (): void => attempt.abort(signal?.reason)
  const watchdog = new Watchdog((limitMs) => attempt.abort(silence(limitMs)))
  const moved = (bufferedBytes = 0): void =>
    watchdog.feed(patience.silenceMs + Math.min(bufferedBytes / SLOWEST_BYTES_PER_MS, patience.drainMs))
  const body = request.body as Buffer | undefined
  const upload = body && body.length > PIECE_BYTES ? Readable.from(piecesOf(body, moved)) : undefined
  let isWhole = false
  signal?.addEventListener('abort', stop)
  try {
    moved(upload ? 0 : body?.length)
    const { response } = await send({ ...request, body: upload ?? body }, { abortSignal: attempt.signal })
    // A service may refuse an upload before it has read it.
    upload?.destroy()
    moved()
    response.body = Readable.from([await receive(response, moved)])
    isWhole = upload?.readableEnded ?? true
    return response
  } catch (error) {
    throw attempt.signal.aborted ? attempt.signal.reason : error
  } finally {
    signal?.removeEventListener('abort', stop)
    upload?.destroy()
    watchdog.stop()
    // Otherwise the connection is kept for the next request.
    if (!isWhole) attempt.abort()
  }
}

/** Before each piece, calls `onSent` with the bytes that will then have been handed to the system. */
async function* piecesOf(body: Buffer, onSent: (sentBytes: number) => void): AsyncGenerator<Buffer> {
  for (let start = 0; start < body.length; start += PIECE_BYTES) {
    if (start > 0) await nextTurn()
    onSent(Math.min(start + PIECE_BYTES, body.length))
    yield body.subarray(start, start + PIECE_BYTES)
  }
}

/** Copies the body into place as it comes, since joining a large one at the end would hold the event loop. */
async function receive({ headers, body: chunks }: Message, onReceived: () => void): Promise<Buffer> {
  let body = Buffer.allocUnsafe(Math.min(Number(headers['content-length'] ?? 0), MAX_BODY_BYTES))
  let bodyBytes = 0
  for await (const chunk of chunks as AsyncIterable<Buffer>) {
    const neededBytes = bodyBytes + chunk.length
    if (neededBytes > MAX_BODY_BYTES) throw new Transient('the reply is too long')
    if (neededBytes > body.length) body = Buffer.concat([body], Math.min(2 * neededBytes, MAX_BODY_BYTES))
    bodyBytes += chunk.copy(body, bodyBytes)
    onReceived()
  }
  return body.subarray(0, bodyBytes)
}
