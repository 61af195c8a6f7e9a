import { once } from 'node:events'
import { createServer, type Socket } from 'node:net'
import { realDisk } from '../../io/real-disk.js'
import { TurnBudget } from '../../io/turns.js'
import type { Engine } from '../../store/engine.js'
import { listen, type Endpoint } from '../listen.js'
import { Cache } from './cache.js'
import { Connection, type Services } from './connection.js'
import { Flusher } from './flusher.js'
import { Stats, type Limits } from './stats.js'

export const DEFAULT_LIMITS: Limits = { maxValueBytes: 2 ** 20, maxConnections: 1024 }
/**
 * Values are bounded because each is held in memory whole. Connections are bounded by the most descriptors that Linux
 * gives a process by default.
 */
export const LARGEST_LIMITS: Limits = { maxValueBytes: 128 * 2 ** 20, maxConnections: 2 ** 20 }
const STALL_MS = 10_000

export type MemcachedOptions = Partial<Limits & Pick<Services, 'stallMs' | 'budget' | 'onError'>>

export interface MemcachedServer {
  /** The socket's path, or `host:port`. */
  readonly address: string
  /** Drops the clients. The store stays open. */
  close(): Promise<void>
}

/** Serves memcached's text and binary protocols from a store. */
export async function serveMemcached(
  engine: Engine,
  endpoint: Endpoint,
  { stallMs = STALL_MS, budget = new TurnBudget(realDisk), onError = () => {}, ...chosen }: MemcachedOptions = {},
): Promise<MemcachedServer> {
  const limits = { ...DEFAULT_LIMITS, ...chosen }
  const sockets = new Set<Socket>()
  const flusher = await Flusher.load(engine)
  const stats = new Stats(engine, limits, sockets)
  const cache = new Cache(engine, flusher, stats.counters, limits.maxValueBytes)

  // Half open, because a client may end its side and then read its replies.
  const server = createServer({ allowHalfOpen: true, noDelay: true, keepAlive: true }, (socket) => {
    if (sockets.size >= limits.maxConnections) {
      stats.counters.rejected_connections++
      socket.on('error', () => {}).write('SERVER_ERROR too many open connections\r\n')
      return socket.destroySoon()
    }
    stats.counters.total_connections++
    sockets.add(socket.on('close', () => sockets.delete(socket)))
    new Connection(socket, { cache, stats, budget, stallMs, onError })
  })

  const address = await listen(server, endpoint)
  // Such as having no descriptor left for a new client. The others are still served.
  server.on('error', onError)
  return {
    address,
    async close() {
      server.close()
      for (const socket of sockets) socket.destroy()
      await once(server, 'close')
    },
  }
}
