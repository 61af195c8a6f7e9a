import { request as httpRequest, type IncomingHttpHeaders } from 'node:http'
import { request as httpsRequest } from 'node:https'
import { AwsV4Signer } from 'aws4fetch'
import { MAX_SEGMENT_BYTES } from '../../format/limits.js'
import { sha256Of } from '../bucket.js'
import type { Credentials } from './address.js'

/** No object of ours is larger. */
export const MAX_BODY_BYTES = MAX_SEGMENT_BYTES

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

/** The signature covers the body, so the service refuses one that was changed on the way. */
export async function signed(request: Request, signing: Signing): Promise<Request> {
  const { method, url, body = Buffer.alloc(0) } = request
  const headers = { ...request.headers, 'x-amz-content-sha256': await sha256Of(body) }
  const result = await new AwsV4Signer({ method, url, headers, service: 's3', ...signing }).sign()
  return { ...request, headers: Object.fromEntries(result.headers) }
}

/** One request and its whole reply. It times out on silence, not on length, and follows no redirect. */
export function exchange(request: Request, silenceMs: number, signal?: AbortSignal): Promise<Reply> {
  const { method, url, headers, body } = request
  return new Promise((resolve, reject) => {
    const send = url.startsWith('https:') ? httpsRequest : httpRequest
    const outgoing = send(url, { method, headers, signal, timeout: silenceMs })
    const fail = (error: Error): void => {
      reject(error)
      outgoing.destroy()
    }
    outgoing.on('error', fail)
    outgoing.on('timeout', () => fail(new Error(`no answer for ${silenceMs / 1000} s`)))
    outgoing.on('response', (incoming) => {
      const chunks: Buffer[] = []
      let bodyBytes = 0
      incoming.on('error', () => fail(new Error('the reply was cut short')))
      incoming.on('data', (chunk: Buffer) => {
        if ((bodyBytes += chunk.length) > MAX_BODY_BYTES) fail(new Error('the reply is too long'))
        else chunks.push(chunk)
      })
      incoming.on('end', () => {
        resolve({ status: incoming.statusCode!, headers: incoming.headers, body: Buffer.concat(chunks) })
      })
    })
    outgoing.end(body)
  })
}
