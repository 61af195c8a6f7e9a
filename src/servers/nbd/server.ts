import { createServer } from 'node:net'
import { realDisk } from '../../io/real-disk.js'
import { TurnBudget } from '../../io/turns.js'
import { listen, type Endpoint } from '../listen.js'
import { BufferPool } from './buffer-pool.js'
import { Connection } from './connection.js'
import type { Device } from './device.js'

const MAX_CONNECTIONS = 256

export interface NbdServer {
  /** The socket's path, or `host:port`. */
  readonly address: string
  /** Finishes the requests under way, and leaves the file open. */
  close(): Promise<void>
}

/** Serves one file as a disk. */
export async function serveNbd(
  device: Device,
  endpoint: Endpoint,
  budget = new TurnBudget(realDisk),
): Promise<NbdServer> {
  const services = { device, budget, pool: new BufferPool() }
  const connections = new Set<Connection>()
  const server = createServer({ allowHalfOpen: true, noDelay: true }, (socket) => {
    const connection = new Connection(socket, services)
    connections.add(connection)
    void connection.finished.then(() => connections.delete(connection))
  })
  server.maxConnections = MAX_CONNECTIONS
  const address = await listen(server, endpoint)
  server.on('error', (error) => device.onError(error))
  return {
    address,
    async close() {
      server.close()
      for (const connection of connections) connection.stop()
      await Promise.all([...connections].map(({ finished }) => finished))
    },
  }
}
