// Whatever a command reads may be a file, a pipe or standard input.
import { createReadStream, fstatSync, open, statSync } from 'node:fs'
import { Socket } from 'node:net'
import type { Readable } from 'node:stream'
import { promisify } from 'node:util'
import { messageOf } from '../errors.js'
import { warn } from './output.js'

const SLOW_OPEN_MS = 2000

export interface Input {
  stream: Readable
  /** 0 if it is not known. */
  sizeBytes: number
}

/** These paths cannot always be opened: standard input may be a socket, or the pipe of another user. */
const isStandardInput = (path: string): boolean => /^(-|\/dev\/stdin|\/(dev|proc\/self)\/fd\/0)$/.test(path)

export const isStandardOutput = (path: string): boolean => /^(-|\/dev\/stdout|\/(dev|proc\/self)\/fd\/1)$/.test(path)

/** Whether the path stands for bytes that arrive, as `-` and a shell's `<(…)` do, and not for a file with a name. */
export function isPipe(path: string): boolean {
  if (isStandardInput(path) || /^\/(dev|proc\/self)\/fd\/\d+$/.test(path)) return true
  return statSync(path, { throwIfNoEntry: false })?.isFIFO() ?? false
}

export async function openInput(path: string): Promise<Input> {
  const name = isStandardInput(path) ? 'standard input' : JSON.stringify(path)
  // Opening a named pipe waits for its other end.
  const notice = setTimeout(() => warn(`Waiting for a program to write to ${name}.`), SLOW_OPEN_MS)
  try {
    const fd = isStandardInput(path) ? 0 : await promisify(open)(path, 'r')
    const stats = fstatSync(fd)
    if (stats.isDirectory()) throw new Error('it is a directory')
    if (fd === 0 && process.stdin.isTTY) warn('Reading what you type. End it with Ctrl-D.')
    // A file stream would wait for a pipe in a thread, which Ctrl-C cannot wake.
    const streamOfFile = (): Readable =>
      stats.isFIFO() ? new Socket({ fd, writable: false }) : createReadStream('', { fd })
    return { stream: fd === 0 ? process.stdin : streamOfFile(), sizeBytes: stats.isFile() ? stats.size : 0 }
  } catch (cause) {
    throw new Error(`Could not read ${name}: ${messageOf(cause)}.`, { cause })
  } finally {
    clearTimeout(notice)
  }
}
