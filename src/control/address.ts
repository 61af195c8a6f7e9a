import { closeSync, existsSync, mkdtempSync, openSync, rmSync, symlinkSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'

const SOCKET_FILE = 'control.sock'
/** The shortest limit among the systems that Node runs on. A longer path is cut short without a word. */
const MAX_PATH_BYTES = 103

/** A path to a store's socket that is short enough to bind or connect to, until it is released. */
export interface SocketAddress {
  readonly path: string
  release(): void
}

export function socketAddress(directory: string): SocketAddress {
  const path = resolve(directory, SOCKET_FILE)
  if (Buffer.byteLength(path) <= MAX_PATH_BYTES) return { path, release: () => {} }
  return hasDescriptorPaths() ? byDescriptor(directory) : byLink(directory)
}

/** Closing a listener removes its path. That must not hit the socket of a store that has since taken this one's name. */
export function listeningAddress(directory: string): SocketAddress {
  return hasDescriptorPaths() ? byDescriptor(directory) : socketAddress(directory)
}

const hasDescriptorPaths = (): boolean => process.platform === 'linux' && existsSync('/proc/self/fd')

function byDescriptor(directory: string): SocketAddress {
  const descriptor = openSync(directory, 'r')
  return { path: `/proc/self/fd/${descriptor}/${SOCKET_FILE}`, release: () => closeSync(descriptor) }
}

function byLink(directory: string): SocketAddress {
  const parent = mkdtempSync(join(tmpdir(), 'segstore-'))
  symlinkSync(resolve(directory), join(parent, 'to'))
  return { path: join(parent, 'to', SOCKET_FILE), release: () => rmSync(parent, { recursive: true, force: true }) }
}
