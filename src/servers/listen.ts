import { once } from 'node:events'
import { lstatSync, rmSync } from 'node:fs'
import { connect, type AddressInfo, type Server } from 'node:net'
import { resolve } from 'node:path'
import { hasCode, invalid, ioError, SegstoreError } from '../errors.js'
import { bindPrivately } from '../io/modes.js'
import { platform } from '../io/platform.js'

/** A Unix socket, or a TCP port. Port 0 takes any free one. */
export interface Endpoint {
  readonly socket?: string
  readonly port?: number
  readonly host?: string
  /** The directory of the store that is served. The socket is no more open than that store, or else private. */
  readonly store?: string
}

const LOOPBACK = '127.0.0.1'
// A longer path would be cut short without a word, and the socket would appear under another name.
const MAX_SOCKET_PATH_BYTES = platform.maxSocketPathBytes

/** Refuses an endpoint that cannot work. Commands call it before they create anything. */
export function checkEndpoint({ socket, port, host }: Endpoint): void {
  if ((socket === undefined) === (port === undefined)) throw invalid('Give either --socket PATH or --port N.')
  if (socket === undefined) {
    if (!Number.isInteger(port) || port! < 0 || port! > 65535) throw invalid('--port must be a number from 0 to 65535.')
    if (host === '') throw invalid('--host is empty. Give an address, or leave it out to listen on loopback.')
    return
  }
  if (host !== undefined) throw invalid('--host goes with --port, not with --socket.')
  if (socket === '' || Buffer.byteLength(socket) > MAX_SOCKET_PATH_BYTES) {
    throw invalid(`The path of --socket must be 1 to ${MAX_SOCKET_PATH_BYTES} bytes long. Try a relative one.`)
  }
}

/** Starts listening, on loopback unless a host is given. Returns the socket's absolute path, or `host:port`. */
export async function listen(server: Server, endpoint: Endpoint): Promise<string> {
  checkEndpoint(endpoint)
  const { socket, port, host = LOOPBACK, store } = endpoint
  const place = socket ?? `${host}:${port}`
  try {
    if (socket === undefined) server.listen({ port, host })
    else {
      await removeIfStale(unambiguous(socket))
      bindPrivately(socket, store, () => server.listen({ path: unambiguous(socket) }))
    }
    await once(server, 'listening')
  } catch (error) {
    if (hasCode(error, 'EADDRINUSE')) throw inUse(place)
    throw ioError(error, `listen on ${place}`, 'Check that the address exists and that you may use it.')
  }
  if (socket !== undefined) return resolve(socket)
  const bound = server.address() as AddressInfo
  return bound.family === 'IPv6' ? `[${bound.address}]:${bound.port}` : `${bound.address}:${bound.port}`
}

/** Node takes a path that looks like a number for a port. */
function unambiguous(path: string): string {
  return Number.isNaN(Number(path)) ? path : `./${path}`
}

/** Only a socket that refuses connections is stale. Anything else at the path is somebody's, and stays. */
async function removeIfStale(path: string): Promise<void> {
  const found = lstatSync(path, { throwIfNoEntry: false })
  if (found === undefined) return
  if (!found.isSocket()) throw invalid(`${path} exists and is not a socket. Choose another path for --socket.`)
  const probe = connect({ path })
  try {
    await once(probe, 'connect')
  } catch (error) {
    if (!hasCode(error, 'ECONNREFUSED', 'ENOENT')) throw error
    return rmSync(path, { force: true })
  } finally {
    probe.destroy()
  }
  throw inUse(path)
}

function inUse(place: string): SegstoreError {
  return new SegstoreError('SEGSTORE_BUSY', `Another server is listening on ${place}. Stop it, or listen elsewhere.`)
}
