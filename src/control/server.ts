import { once } from 'node:events'
import { chmodSync, lchownSync, lstatSync, rmSync } from 'node:fs'
import { createServer, type Server, type Socket } from 'node:net'
import { SegstoreError } from '../errors.js'
import { otherUserOf } from '../io/ownership.js'
import { atExit } from '../io/exit.js'
import { isNode, platform } from '../io/platform.js'
import { clearInterval, nextTurn, setInterval } from '../io/timers.js'
import { tracer } from '../trace.js'
import { listeningAddress, type SocketAddress, socketPath } from './address.js'
import { Peer, type Owner } from './peer.js'
import { hearsSecret, newPipe, type Pipe, removePipeFile, writePipeFile } from './pipe.js'
import { HEARTBEAT_MS } from './protocol.js'

const trace = tracer('control')
const MAX_CLIENTS = 256
const SECRET_TIMEOUT_MS = 10_000

function refuse(): never {
  const problem = `The store's owner has ${MAX_CLIENTS} connections, which is the limit.`
  throw new SegstoreError('SEGSTORE_BUSY', `${problem} Close the store in some other process.`)
}

/** The owner's socket. Start and close it under the store's lock. It never keeps the process alive. */
export class ControlServer {
  private readonly server: Server = createServer((socket) => this.accept(socket))
  private readonly peers = new Set<Peer>()
  private readonly pipe = platform.hasNamedPipes ? newPipe() : undefined
  private readonly address: SocketAddress
  /** Connections to the pipe that have yet to give its secret. */
  private readonly strangers = new Set<Socket>()
  private heartbeat: NodeJS.Timeout | undefined
  /** A socket that is left in the directory makes `fs.cp` fail. */
  private readonly cancelRemovalAtExit: () => void
  private isPrivate = false
  private isStopped = false
  private turnedAway = 0

  private constructor(
    private readonly directory: string,
    private readonly owner: Owner,
  ) {
    this.address = this.pipe ? { path: this.pipe.name, release: () => {} } : listeningAddress(directory)
    this.cancelRemovalAtExit = atExit(() => this.stopListening())
    // Those past the limit are let in to be told of it.
    this.server.maxConnections = 2 * MAX_CLIENTS
    this.server.on('error', (error) => trace('socket: %s', error.message))
    this.server.unref()
  }

  static async start(directory: string, owner: Owner, closing: AbortSignal): Promise<ControlServer> {
    const control = new ControlServer(directory, owner)
    const stop = (): void => control.stopListening()
    closing.addEventListener('abort', stop)
    try {
      await control.listen()
      return control
    } catch (error) {
      closing.removeEventListener('abort', stop)
      control.close()
      throw error
    }
  }

  /** Removes the socket. Clients already here still get their replies. */
  stopListening(): void {
    if (this.isStopped) return
    this.isStopped = true
    this.cancelRemovalAtExit()
    // Node removes a socket as it closes it, and Bun does not.
    if (this.server.listening && (this.pipe || !isNode)) this.removeSocket()
    this.server.close()
    this.address.release()
    for (const socket of this.strangers) socket.destroy()
  }

  close(): void {
    this.stopListening()
    clearInterval(this.heartbeat)
    for (const peer of this.peers) peer.hangUp()
  }

  private async listen(): Promise<void> {
    // We hold the lock, so a socket that is here already was left by a dead owner.
    this.removeSocket()
    // Without `exclusive`, a cluster's primary would listen in our place.
    this.server.listen({ path: this.address.path, exclusive: true })
    // The event comes by way of process.nextTick, which a test may have faked.
    if (!this.server.listening) await once(this.server, 'listening')
    if (this.pipe) writePipeFile(socketPath(this.directory), this.pipe)
    else await this.makePrivate()
    this.isPrivate = true
    trace('listening in %s', this.directory)
    this.heartbeat = setInterval(() => this.peers.forEach((peer) => peer.beat()), HEARTBEAT_MS).unref()
  }

  private removeSocket(): void {
    if (this.pipe) removePipeFile(socketPath(this.directory))
    else rmSync(this.address.path, { force: true })
  }

  private async makePrivate(): Promise<void> {
    const { path } = this.address
    const wasOpenToOthers = (lstatSync(path).mode & 0o022) !== 0
    chmodSync(path, 0o600)
    // When root looks after someone's store, that user must still be able to ask for it back.
    const user = otherUserOf(this.directory)
    if (user && process.geteuid?.() === 0) lchownSync(path, user.uid, user.gid)
    if (wasOpenToOthers) await this.turnAwayEarlyClients()
  }

  /** A loose umask lets anyone connect until the chmod, and the umask is the application's to set, not ours. */
  private async turnAwayEarlyClients(): Promise<void> {
    for (let before = -1; before !== this.turnedAway;) {
      before = this.turnedAway
      // Only the second turn is sure to have polled for connections.
      await nextTurn()
      await nextTurn()
    }
  }

  private accept(socket: Socket): void {
    if (!this.isPrivate) {
      this.turnedAway++
      socket.destroy()
    } else if (this.pipe) void this.admitBySecret(socket, this.pipe)
    else this.admit(socket)
  }

  private async admitBySecret(socket: Socket, { clientSecret, ownerSecret }: Pipe): Promise<void> {
    this.strangers.add(socket.unref())
    const isClient = await hearsSecret(socket, clientSecret, SECRET_TIMEOUT_MS)
    this.strangers.delete(socket)
    if (!isClient) return
    this.admit(socket)
    socket.write(ownerSecret)
  }

  private admit(socket: Socket): void {
    const peer = new Peer(socket, this.peers.size < MAX_CLIENTS ? this.owner : { ...this.owner, answersFor: refuse })
    this.peers.add(peer)
    socket.on('close', () => this.peers.delete(peer))
  }
}
