import { once } from 'node:events'
import { request as httpRequest } from 'node:http'
import { buffer } from 'node:stream/consumers'
import { errorReply, serve } from './mock-s3.js'

/** The faults that another attempt gets past. There are also 'hang', and 'garble' for a flipped bit in the reply. */
export const PASSING_FAULTS = ['drop', 'error', 'slow down', 'lose reply', 'cut reply', 'garble upload']

const flipped = (bytes) => Buffer.from(bytes.map((byte, at) => (at === bytes.length >> 1 ? byte ^ 1 : byte)))

/**
 * Stands before a test's own S3 server. `faultFor({ method, path })` names what goes wrong with a request, if
 * anything; `beforeReply` is awaited once the server has done it. `underWay` counts the requests that it is not
 * done with, whether or not their client still lives.
 */
export async function faultyProxy(t, endpoint) {
  const proxy = { faults: 0, underWay: 0, faultFor: () => undefined, beforeReply: () => undefined }
  const relay = async (incoming, response) => {
    const { method, url: path, headers } = incoming
    const body = await buffer(incoming)
    const fault = await proxy.faultFor({ method, path })
    if (fault) proxy.faults++
    if (fault === 'hang') return
    if (fault === 'drop') return response.destroy()
    const own = { error: errorReply(500, 'InternalError'), 'slow down': errorReply(503, 'SlowDown') }[fault]
    if (own) return response.writeHead(own.status).end(own.body)

    const outgoing = httpRequest(endpoint, { method, path, headers })
    const [reply] = await once(outgoing.end(fault === 'garble upload' ? flipped(body) : body), 'response')
    const replyBody = await buffer(reply)
    await proxy.beforeReply({ method, path })
    if (fault === 'lose reply' || (fault === 'cut reply' && replyBody.length === 0)) return response.destroy()
    response.writeHead(reply.statusCode, reply.headers)
    if (fault === 'cut reply') response.write(replyBody.subarray(0, replyBody.length >> 1), () => response.destroy())
    else response.end(fault === 'garble' ? flipped(replyBody) : replyBody)
  }
  const server = await serve(t, async (incoming, response) => {
    proxy.underWay++
    await relay(incoming, response).catch(() => response.destroy())
    proxy.underWay--
  })
  return Object.assign(proxy, server)
}
