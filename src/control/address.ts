import { closeSync, existsSync, mkdtempSync, openSync, rmSync, symlinkSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { platform } from '../io/platform.js'

const SOCKET_FILE = 'control.sock'

/** A path to a store's socket that is short enough to bind or connect to, until it is released. */
export interface SocketAddress {
  readonly path: string
  release(): void
}

/** Where sockets are named pipes, this is a file that names the pipe. */
export const socketPath = (directory: string): string => resolve(directory, SOCKET_FILE)

export function socketAddress(directory: string): SocketAddress {
  const path = socketPath(directory)
  if (Buffer.byteLength(path) <= platform.maxSocketPathBytes) return { path, release: () => {} }
  return hasDescriptorPaths() ? byDescriptor(directory) : byLink(directory)
}

/** Closing a listener removes its path. That must not hit the socket of a store that has since taken this one's name. */
export function listeningAddress(directory: string): SocketAddress {
  return hasDescriptorPaths() ? byDescriptor(directory) : socketAddress(directory)
}

function hasDescriptorPaths(): boolean {
  try {
    return platform.hasDescriptorPaths && existsSync('/proc/self/fd')
  } catch {
    // A runtime that keeps permissions throws here.
    return false
  }
}

function byDescriptor(directory: string): SocketAddress {
  const descriptor = openSync(directory, 'r')
  return { path: `/proc/self/fd/${descriptor}/${SOCKET_FILE}`, release: () => closeSync(descriptor) }
}

function byLink(directory: string): SocketAddress {
  const parent = mkdtempSync(join(process.getBuiltinModule('node:os').tmpdir(), 'segstore-'))
  symlinkSync(resolve(directory), join(parent, 'to'))
  return { path: join(parent, 'to', SOCKET_FILE), release: () => rmSync(parent, { recursive: true, force: true }) }
}
