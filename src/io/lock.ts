// The owner's lock is flock(2) on the store's directory: it needs no free space, every path to the directory meets it,
// and there is no lock file to delete by mistake. It belongs to one open descriptor, so closing another does not drop
// it, and the kernel drops it when the process dies. Node closes the descriptor on exec and when a worker ends.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { closeSync, constants, openSync } from 'node:fs'
import { isMainThread } from 'node:worker_threads'
import { hasCode, messageOf, SegstoreError } from '../errors.js'
import { requireFromHere } from '../require.js'
import type { Lock } from './disk.js'

/** One way to lock a descriptor. Says whether it got the lock, and throws if this way does not work here. */
type Locker = (descriptor: number) => boolean | Promise<boolean>

interface FsExt {
  flockSync(descriptor: number, operation: 'exnb'): void
}

function lockWithAddon(descriptor: number): boolean {
  try {
    const addon = requireFromHere()('fs-ext') as FsExt
    addon.flockSync(descriptor, 'exnb')
    return true
  } catch (error) {
    if (hasCode(error, 'EAGAIN', 'EWOULDBLOCK')) return false
    throw error
  }
}

/** The program locks its descriptor 3, which is ours, so the lock outlives it. A silent exit 1 means "held". */
async function lockInChild(descriptor: number, program: string, args: string[]): Promise<boolean> {
  // The application's preloads and debugger flags are not meant for this child.
  const env = { ...process.env, NODE_OPTIONS: '', NODE_DEBUG: '', NODE_NO_WARNINGS: '1', ELECTRON_RUN_AS_NODE: '1' }
  const child = spawn(program, args, { env, stdio: ['ignore', 'ignore', 'pipe', descriptor] })
  let complaint = ''
  child.stderr?.on('data', (chunk: Buffer) => (complaint += chunk.toString()))
  const [status, signal] = (await once(child, 'close')) as [number | null, string | null]
  if (status === 0) return true
  if (status === 1 && complaint === '') return false
  throw new Error(complaint.trim() || `${program} ended with ${signal ?? `status ${status}`}`)
}

const CHILD_SCRIPT = `try {
  require(process.argv[1]).flockSync(3, 'exnb')
} catch (error) {
  if (error.code !== 'EAGAIN' && error.code !== 'EWOULDBLOCK') console.error(error.message)
  process.exitCode = 1
}`

const lockWithProgram: Locker = (descriptor) => lockInChild(descriptor, 'flock', ['-n', '3'])

const lockWithAddonInChild: Locker = (descriptor) =>
  lockInChild(descriptor, process.execPath, ['-e', CHILD_SCRIPT, requireFromHere().resolve('fs-ext')])

// Fastest first. fs-ext crashes the process once two threads have loaded it, so a worker never does.
const LOCKERS = isMainThread ? [lockWithAddon, lockWithProgram] : [lockWithProgram, lockWithAddonInChild]

async function lockDescriptor(descriptor: number, directory: string): Promise<boolean> {
  const reasons: string[] = []
  for (const locker of LOCKERS) {
    try {
      return await locker(descriptor)
    } catch (error) {
      reasons.push(messageOf(error).split('\n')[0])
    }
  }
  throw new SegstoreError(
    'SEGSTORE_IO',
    `Could not lock ${directory} (${reasons.join('; ')}). Writing needs a file system with flock(2), and either ` +
      'the fs-ext package (npm install fs-ext, which needs a C++ compiler) or the flock program of util-linux ' +
      'on the PATH. Opening with readOnly needs neither.',
  )
}

export async function tryLock(directory: string): Promise<Lock | undefined> {
  const descriptor = openSync(directory, constants.O_RDONLY | constants.O_DIRECTORY)
  let isOpen = true
  const release = (): void => {
    if (isOpen) closeSync(descriptor)
    isOpen = false
  }
  let locked = false
  try {
    locked = await lockDescriptor(descriptor, directory)
    return locked ? { release } : undefined
  } finally {
    if (!locked) release()
  }
}
