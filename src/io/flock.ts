// Ways to take the kernel's exclusive lock on a file or directory. It belongs to one open descriptor, so closing another
// does not drop it, and the kernel drops it when the process dies. Node closes descriptors on exec and when a worker ends.
import { closeSync } from 'node:fs'
import { hasCode } from '../errors.js'
import { requireFromHere, resolveFromHere } from '../require.js'
import { helperOptions } from './children.js'
import type { Lock } from './disk.js'
import { isNode, platform } from './platform.js'

/** What is to be locked. */
export interface Target {
  readonly path: string
  readonly isDirectory: boolean
  /** Returns a descriptor, opened with these flags besides the target's own. */
  open(flags: number): number
}

export interface Locker {
  /** Resolves to undefined if another holds the lock. Rejects if this way of locking fails here. */
  lock(target: Target): Promise<Lock | undefined>
  /** A runtime may ignore a flag that it does not know, or hand a child another descriptor than the one asked for. */
  readonly mayDoNothing: boolean
}

const lockOf = (descriptor: number): Lock => ({ release: () => closeSync(descriptor) })

/** Undefined if the lock of an open is what refuses this one. */
function openUnlessHeld(target: Target, flags: number): number | undefined {
  try {
    return target.open(flags)
  } catch (error) {
    if (platform.lockOnOpen && hasCode(error, platform.lockOnOpen.heldCode)) return undefined
    throw error
  }
}

function byOpenFlag(flags: number): Locker {
  const lock = async (target: Target): Promise<Lock | undefined> => {
    const descriptor = openUnlessHeld(target, flags)
    return descriptor === undefined ? undefined : lockOf(descriptor)
  }
  return { lock, mayDoNothing: true }
}

function byDescriptor(flock: (descriptor: number) => boolean | Promise<boolean>): Locker {
  const lock = async (target: Target): Promise<Lock | undefined> => {
    const descriptor = target.open(0)
    let isLocked = false
    try {
      isLocked = await flock(descriptor)
      return isLocked ? lockOf(descriptor) : undefined
    } finally {
      if (!isLocked) closeSync(descriptor)
    }
  }
  return { lock, mayDoNothing: !isNode }
}

interface DenoFiles {
  openSync(
    path: string,
    options: { read: boolean; write: boolean },
  ): { tryLockSync(exclusive: boolean): boolean; close(): void }
}

function byDeno(deno: DenoFiles): Locker {
  const lock = async (target: Target): Promise<Lock | undefined> => {
    // This makes the file for the right user, and fails with Node's codes.
    const descriptor = openUnlessHeld(target, 0)
    if (descriptor === undefined) return undefined
    closeSync(descriptor)
    const file = deno.openSync(target.path, { read: true, write: !target.isDirectory })
    let isLocked = false
    try {
      isLocked = file.tryLockSync(true)
      return isLocked ? { release: () => file.close() } : undefined
    } finally {
      if (!isLocked) file.close()
    }
  }
  return { lock, mayDoNothing: false }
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

/**
 * The child program locks a descriptor that it inherits from this process, so the lock stays when the child ends. If it
 * exits with 1 and prints nothing, another process holds the lock.
 */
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
  const { Deno } = globalThis as { Deno?: DenoFiles }
  const builtIn = [
    ...(Deno ? [byDeno(Deno)] : []),
    ...(platform.lockOnOpen ? [byOpenFlag(platform.lockOnOpen.flags)] : []),
  ]
  if (!platform.hasFlock) return builtIn
  if (!isNode) return [...builtIn, byProgram]
  // fs-ext crashes the process once two threads have loaded it, so a worker never does.
  const { isMainThread } = process.getBuiltinModule('node:worker_threads')
  return [...builtIn, ...(isMainThread ? [byAddon, byProgram] : [byProgram, byAddonInChild])]
}
