import { type ClientRequest, request as httpRequest, type IncomingHttpHeaders, type IncomingMessage } from 'node:http'
import { request as httpsRequest } from 'node:https'
import { AwsV4Signer } from 'aws4fetch'
import { messageOf } from '../../errors.js'
import { KiB, MAX_SEGMENT_BYTES } from '../../format/limits.js'
import { nextTurn } from '../../io/timers.js'
import type { Credentials } from './address.js'
import { type Patience, Transient } from './retries.js'
import { Watchdog } from './watchdog.js'

/** No object of ours is larger. */
export const MAX_BODY_BYTES = MAX_SEGMENT_BYTES
/** An upload is sent in pieces of this size, so that its progress can be seen. */
const PIECE_BYTES = 256 * KiB
/** The slowest link that an upload allows for: 8 kB a second. */
const SLOWEST_BYTES_PER_MS = 8

export interface Request {
  method: 'GET' | 'PUT' | 'DELETE'
  url: string
  headers?: Record<string, string>
  body?: Buffer
}

export interface Reply {
  status: number
  headers: IncomingHttpHeaders
  body: Buffer
}

export interface Signing extends Credentials {
  region: string
  /** Of derived keys. */
  cache: Map<string, ArrayBuffer>
}

/** The signature covers the body's SHA-256, so the service refuses a body that was changed on the way. */
export async function signed(request: Request, bodySha256: string, signing: Signing): Promise<Request> {
  const { method, url } = request
  const headers = { ...request.headers, 'x-amz-content-sha256': bodySha256 }
  const result = await new AwsV4Signer({ method, url, headers, service: 's3', ...signing }).sign()
  return { ...request, headers: Object.fromEntries(result.headers) }
}

/**
 * One request and its whole reply. It follows no redirect, and every failure is `Transient`.
 *
 * It may take any time while bytes move. Bytes that the system has taken for sending can wait in its buffers, where we
 * do not see them move, so a silence may last longer by the time that a slow link would need for them.
 */
export async function exchange(request: Request, patience: Patience, signal?: AbortSignal): Promise<Reply> {
  const { method, url, headers, body } = request
  const send = url.startsWith('https:') ? httpsRequest : httpRequest
  const length = body && { 'content-length': body.length }
  const outgoing = send(url, { method, headers: { ...headers, ...length }, signal })
  const watchdog = new Watchdog((limitMs) => {
    outgoing.destroy(new Transient(`no answer for ${Math.round(limitMs / 1000)} s`, 'silence'))
  })
  const moved = (bufferedBytes = 0): void =>
    watchdog.feed(patience.silenceMs + Math.min(bufferedBytes / SLOWEST_BYTES_PER_MS, patience.drainMs))
  const sending = new AbortController()
  let isWhole = false
  try {
    const reply = await new Promise<Reply>((resolve, reject) => {
      outgoing.on('error', (error: NodeJS.ErrnoException) => {
        reject(error instanceof Transient ? error : new Transient(messageOf(error) || String(error.code)))
      })
      outgoing.on('response', (incoming) => {
        // A service may refuse an upload before it has read it.
        sending.abort()
        moved()
        receive(incoming, moved).then(resolve, reject)
      })
      moved()
      if (body) void upload(outgoing, body, moved, sending.signal)
      else outgoing.end()
    })
    isWhole = outgoing.writableEnded
    return reply
  } finally {
    watchdog.stop()
    // Otherwise the connection is kept for the next request.
    if (!isWhole) outgoing.destroy()
  }
}

/** Before each piece, calls `onSent` with the bytes that will then have been handed to the system. */
async function upload(
  outgoing: ClientRequest,
  body: Buffer,
  onSent: (sentBytes: number) => void,
  signal: AbortSignal,
): Promise<void> {
  const write = (piece: Buffer): Promise<unknown> => new Promise((resolve) => outgoing.write(piece, resolve))
  // The first write ends once there is a connection, so a host that does not answer gets no time for buffers.
  await write(body.subarray(0, 0))
  for (let sentBytes = 0; !signal.aborted && !outgoing.destroyed; sentBytes += PIECE_BYTES) {
    const piece = body.subarray(sentBytes, sentBytes + PIECE_BYTES)
    onSent(sentBytes + piece.length)
    if (sentBytes + piece.length === body.length) return void outgoing.end(piece)
    await write(piece)
    await nextTurn()
  }
}

/** Copies the body into place as it comes, since joining a large one at the end would hold the event loop. */
function receive(incoming: IncomingMessage, onReceived: () => void): Promise<Reply> {
  const announcedBytes = Number(incoming.headers['content-length'] ?? 0)
  let body = Buffer.allocUnsafe(Math.min(announcedBytes, MAX_BODY_BYTES))
  let bodyBytes = 0
  return new Promise((resolve, reject) => {
    incoming.on('error', () => reject(new Transient('the reply was cut short')))
    incoming.on('data', (chunk: Buffer) => {
      const neededBytes = bodyBytes + chunk.length
      if (neededBytes > MAX_BODY_BYTES) return reject(new Transient('the reply is too long'))
      if (neededBytes > body.length) body = Buffer.concat([body], Math.min(2 * neededBytes, MAX_BODY_BYTES))
      bodyBytes += chunk.copy(body, bodyBytes)
      onReceived()
    })
    incoming.on('end', () => {
      resolve({ status: incoming.statusCode!, headers: incoming.headers, body: body.subarray(0, bodyBytes) })
    })
  })
}
