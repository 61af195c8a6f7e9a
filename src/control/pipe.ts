// A named pipe has no place in a directory: any local user can see its name, and take that name while it is free. So each
// owner makes up a name and two secrets, and leaves them in a file where its socket would be. A client opens with one
// secret and the owner answers with the other. Neither side says anything else before it has heard the right one.
import { readFileSync, rmSync, writeFileSync } from 'node:fs'
import type { Socket } from 'node:net'
import { whenNotBusy } from '../io/busy.js'
import { PRIVATE_FILE } from '../io/modes.js'
import { clearTimeout, setTimeout } from '../io/timers.js'

const RANDOM_BYTES = 16
const FILE_TEXT = /^(\\\\\.\\pipe\\segstore-[\da-f]{32}) ([\da-f]{32}) ([\da-f]{32})\n$/

export interface Pipe {
  readonly name: string
  readonly clientSecret: string
  readonly ownerSecret: string
}

export function newPipe(): Pipe {
  const random = (): string => process.getBuiltinModule('node:crypto').randomBytes(RANDOM_BYTES).toString('hex')
  return { name: `\\\\.\\pipe\\segstore-${random()}`, clientSecret: random(), ownerSecret: random() }
}

/** Call it once the pipe is listened on, so that no one can take its name first. */
export function writePipeFile(path: string, { name, clientSecret, ownerSecret }: Pipe): void {
  whenNotBusy(() => writeFileSync(path, `${name} ${clientSecret} ${ownerSecret}\n`, { mode: PRIVATE_FILE }))
}

/** Undefined if the file is still being written, or names something other than a local pipe of ours. */
export function readPipeFile(path: string): Pipe | undefined {
  const match = FILE_TEXT.exec(whenNotBusy(() => readFileSync(path, 'latin1')))
  return match ? { name: match[1], clientSecret: match[2], ownerSecret: match[3] } : undefined
}

export function removePipeFile(path: string): void {
  try {
    whenNotBusy(() => rmSync(path, { force: true }))
  } catch {
    // The file of a dead owner does no harm, and the next one writes over it.
  }
}

/** Whether the first thing that the other side says is this secret. If it is not, or comes too late, this hangs up. */
export function hearsSecret(socket: Socket, secret: string, timeoutMs: number): Promise<boolean> {
  const { timingSafeEqual } = process.getBuiltinModule('node:crypto')
  const expected = Buffer.from(secret)
  let heard = Buffer.alloc(0)
  return new Promise((resolve) => {
    const settle = (isRight: boolean): void => {
      clearTimeout(timer)
      socket.off('data', listen).off('close', refuse)
      if (!isRight) socket.destroy()
      resolve(isRight)
    }
    const refuse = (): void => settle(false)
    const listen = (chunk: Buffer): void => {
      heard = Buffer.concat([heard, chunk])
      if (heard.length >= expected.length) settle(heard.length === expected.length && timingSafeEqual(heard, expected))
    }
    const timer = setTimeout(refuse, timeoutMs).unref()
    // An error is followed by 'close'.
    socket.on('error', () => {})
    socket.on('data', listen).on('close', refuse)
  })
}
