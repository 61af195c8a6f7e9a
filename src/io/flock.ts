// Ways to take the kernel's exclusive lock on a file or directory. It belongs to one open descriptor, so closing another
// does not drop it, and the kernel drops it when the process dies. Node closes descriptors on exec and when a worker ends.
import { closeSync } from 'node:fs'
import { hasCode } from '../errors.js'
import { requireFromHere, resolveFromHere } from '../require.js'
import { helperOptions } from './children.js'
import { isNode, platform, type Platform } from './platform.js'

/** Opens what is to be locked, with these flags besides its own. */
export type Opener = (flags: number) => number

export interface Locker {
  /** Resolves to a locked descriptor, or to undefined if another holds the lock. Rejects if this way fails here. */
  lock(open: Opener): Promise<number | undefined>
  /** A runtime may ignore a flag that it does not know, or hand a child another descriptor than the one asked for. */
  readonly mayDoNothing: boolean
}

function byOpenFlag({ flags, heldCode }: NonNullable<Platform['lockOnOpen']>): Locker {
  const lock = async (open: Opener): Promise<number | undefined> => {
    try {
      return open(flags)
    } catch (error) {
      if (hasCode(error, heldCode)) return undefined
      throw error
    }
  }
  return { lock, mayDoNothing: true }
}

function byDescriptor(flock: (descriptor: number) => boolean | Promise<boolean>): Locker {
  const lock = async (open: Opener): Promise<number | undefined> => {
    const descriptor = open(0)
    let isLocked = false
    try {
      isLocked = await flock(descriptor)
      return isLocked ? descriptor : undefined
    } finally {
      if (!isLocked) closeSync(descriptor)
    }
  }
  return { lock, mayDoNothing: !isNode }
}

interface FsExt {
  flockSync(descriptor: number, operation: 'exnb'): void
}

let addon: FsExt | undefined

function flockWithAddon(descriptor: number): boolean {
  try {
    addon ??= requireFromHere('fs-ext') as FsExt
    addon.flockSync(descriptor, 'exnb')
    return true
  } catch (error) {
    if (hasCode(error, 'EAGAIN', 'EWOULDBLOCK')) return false
    throw error
  }
}

/** The program locks its descriptor 3, which is ours, so the lock outlives it. A silent exit 1 means "held". */
function flockInChild(descriptor: number, program: string, args: string[]): Promise<boolean> {
  return new Promise((resolve, reject) => {
    const { spawn } = process.getBuiltinModule('node:child_process')
    const child = spawn(program, args, { ...helperOptions(), stdio: ['ignore', 'ignore', 'pipe', descriptor] })
    let complaint = ''
    child.stderr?.on('data', (chunk: Buffer) => (complaint += chunk.toString()))
    child.on('error', reject).on('close', (status, signal) => {
      if (status === 0 || (status === 1 && complaint === '')) resolve(status === 0)
      else reject(new Error(complaint.trim() || `${program} ended with ${signal ?? `status ${status}`}`))
    })
  })
}

const CHILD_SCRIPT = `try {
  require(process.argv[1]).flockSync(3, 'exnb')
} catch (error) {
  if (error.code !== 'EAGAIN' && error.code !== 'EWOULDBLOCK') console.error(error.message)
  process.exitCode = 1
}`

const byAddon = byDescriptor(flockWithAddon)
const byProgram = byDescriptor((descriptor) => flockInChild(descriptor, 'flock', ['-n', '3']))
const byAddonInChild = byDescriptor((descriptor) =>
  flockInChild(descriptor, process.execPath, ['-e', CHILD_SCRIPT, resolveFromHere('fs-ext')]),
)

/** The ways that may work here, fastest first. */
export function lockers(): Locker[] {
  const byFlag = platform.lockOnOpen ? [byOpenFlag(platform.lockOnOpen)] : []
  if (!platform.hasFlock) return byFlag
  if (!isNode) return [...byFlag, byProgram]
  // fs-ext crashes the process once two threads have loaded it, so a worker never does.
  const { isMainThread } = process.getBuiltinModule('node:worker_threads')
  return [...byFlag, ...(isMainThread ? [byAddon, byProgram] : [byProgram, byAddonInChild])]
}
