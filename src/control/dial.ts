import { once } from 'node:events'
import { lstatSync } from 'node:fs'
import { connect, type Socket } from 'node:net'
import { hasCode, ioError } from '../errors.js'
import { platform } from '../io/platform.js'
import { socketAddress, socketPath } from './address.js'
import { hearsSecret, readPipeFile } from './pipe.js'

/** EAGAIN: the owner has more connections waiting than it can take. */
const NO_ONE_LISTENS = ['ENOENT', 'ENOTDIR', 'ENOTSOCK', 'ECONNREFUSED', 'ECONNRESET', 'EAGAIN']

/** Connects to the owner of a store. Resolves to undefined if none is listening. */
export async function dial(directory: string, timeoutMs: number, signal?: AbortSignal): Promise<Socket | undefined> {
  try {
    return await (platform.hasNamedPipes ? dialPipe(directory, timeoutMs, signal) : dialSocket(directory))
  } catch (error) {
    if (hasCode(error, ...NO_ONE_LISTENS)) return undefined
    throw ioError(error, `reach the owner of ${directory}`, 'Run this as the user that the store belongs to.')
  }
}

async function dialSocket(directory: string): Promise<Socket | undefined> {
  // A failed connection is reported by way of process.nextTick, which a test may have faked.
  if (!lstatSync(socketPath(directory), { throwIfNoEntry: false })) return undefined
  const address = socketAddress(directory)
  try {
    const socket = connect({ path: address.path })
    await once(socket, 'connect')
    return socket
  } finally {
    address.release()
  }
}

/** Whatever does not give the secret counts as no owner, so that a stranger on a dead owner's pipe keeps no one out. */
async function dialPipe(directory: string, timeoutMs: number, signal?: AbortSignal): Promise<Socket | undefined> {
  const pipe = readPipeFile(socketPath(directory))
  if (!pipe || signal?.aborted) return undefined
  const socket = connect({ path: pipe.name })
  const hangUp = (): void => void socket.destroy()
  signal?.addEventListener('abort', hangUp)
  socket.write(pipe.clientSecret)
  const isOwner = await hearsSecret(socket, pipe.ownerSecret, timeoutMs)
  signal?.removeEventListener('abort', hangUp)
  return isOwner ? socket : undefined
}
