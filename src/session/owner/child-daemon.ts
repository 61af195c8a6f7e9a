import type { ChildProcess } from 'node:child_process'
import { existsSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { messageOf } from '../../errors.js'
import { helperOptions } from '../../io/children.js'
import { platform } from '../../io/platform.js'
import { clearTimeout, setTimeout } from '../../io/timers.js'
import type { Activity } from '../../log/activity.js'
import { resolveFromHere } from '../../require.js'

const EXIT_TIMEOUT_MS = 5000

function daemonProgram(): string {
  const manifest = resolveFromHere('segstore/package.json')
  const program = join(dirname(manifest), 'dist/bin/segstore-cleanerd.js')
  if (!existsSync(program)) throw new Error(`${program} is missing`)
  return program
}

/**
 * Starts the daemon of `cleaner: 'daemon'`, and returns what stops it. The daemon ends when the pipe to its standard
 * input closes, so it cannot outlive this process, however that ends.
 */
export function startChildDaemon(directory: string, policy: string, activity: Activity): () => Promise<void> {
  const warn = (error: unknown): void => {
    const reason = messageOf(error).split('\n')[0]
    activity.warn(`Could not start segstore-cleanerd (${reason}), so the store is cleaned in this process.`, error)
  }
  let child: ChildProcess
  try {
    const { spawn } = process.getBuiltinModule('node:child_process')
    child = spawn(process.execPath, [daemonProgram(), '--child', '--policy', policy, '--', directory], {
      ...helperOptions(),
      stdio: ['pipe', 'ignore', 'inherit'],
    })
  } catch (error) {
    warn(error)
    return async () => {}
  }
  const ended = new Promise((resolve) => child.on('exit', resolve).on('error', resolve))
  child.on('error', warn).unref()
  return async () => {
    const timer = setTimeout(() => child.kill('SIGKILL'), EXIT_TIMEOUT_MS)
    child.ref()
    child.stdin?.destroy()
    if (platform.hasSignals) child.kill('SIGTERM')
    await ended
    clearTimeout(timer)
  }
}
